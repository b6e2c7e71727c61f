"""Deciding what runs next. Nothing here knows of Ray."""

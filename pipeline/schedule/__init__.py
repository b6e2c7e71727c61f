"""This package decides what runs next. Nothing here knows of Ray."""

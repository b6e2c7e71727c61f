"""Deciding what runs next, and running it on Ray Tune."""

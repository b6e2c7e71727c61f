"""Trainable methods."""

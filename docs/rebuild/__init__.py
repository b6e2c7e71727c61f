"""Rebuilds the figures in the docs from the result tables in docs/data."""

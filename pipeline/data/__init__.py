"""Channels in storage."""

"""Analog and digital precoders for channels that are taken as known."""

"""Channels as tensors, and the random models that draw them."""

"""Validated settings. Nothing here imports torch, so a study is checked at once."""

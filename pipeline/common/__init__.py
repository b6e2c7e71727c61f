"""Text and environment settings that every layer uses."""

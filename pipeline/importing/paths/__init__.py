"""Path lists."""

"""Training a network on the sum rate."""

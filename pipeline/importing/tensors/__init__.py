"""Channel tensors are read into a pool."""

"""Channel tensors."""

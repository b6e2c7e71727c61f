"""From a user's estimate to B bits, and back."""

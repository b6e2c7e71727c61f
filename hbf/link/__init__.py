"""What a method may use, what it returns, and the one scorer that checks and rates it."""

"""The equivariant network treats all taps and users alike, and is told nothing of the array."""

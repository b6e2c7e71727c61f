"""The equivariant network, which is learned throughout and is told nothing of the array."""

"""The structured network: learned parts inside the geometry of the problem."""

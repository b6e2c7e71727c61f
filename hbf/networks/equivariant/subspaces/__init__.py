"""With `subspaces: true`, the equivariant network's report grows with B and need not describe a plane wave."""

"""Path lists of every form are read into rows, and the rows into a pool."""

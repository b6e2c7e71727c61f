"""Help for flags that do not read a file."""

"""What `hbf run`, `hbf plan` and `hbf reproduce` do, from start to end."""

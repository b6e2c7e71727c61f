"""Tables and statistics, derived from the records."""

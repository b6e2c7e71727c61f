"""Units of work, their records, and what runs them."""

"""Units of work, and running one in this process."""

"""The HTML report, its figures and its tables, and a study as a notebook opens it."""

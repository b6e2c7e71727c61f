"""This package derives a study's table of results, its statistics and its findings from the records."""

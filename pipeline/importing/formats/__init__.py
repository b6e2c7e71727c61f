"""Array files of any format and nesting are opened as variables with named axes."""

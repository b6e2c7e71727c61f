"""Array files of any format and nesting, as variables with named axes."""

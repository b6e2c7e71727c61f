"""Where the flags do not read a file, other readings are listed, tried on its data, and offered if they hold."""

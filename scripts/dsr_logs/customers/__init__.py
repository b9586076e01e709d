"""From the file of a log to its customers."""

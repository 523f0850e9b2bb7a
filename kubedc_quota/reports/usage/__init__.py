"""`usage`: compares what organizations use with what they are allowed, for a terminal, as CSV or as an HTML page."""

"""`usage`: used against allowed, for a terminal and as a page."""

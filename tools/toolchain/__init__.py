"""Finds, downloads or builds the programs that the project runs on, once per machine."""

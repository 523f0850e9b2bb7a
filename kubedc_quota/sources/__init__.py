"""Turns files and live annotations into validated models, or reports every error with its file and line."""

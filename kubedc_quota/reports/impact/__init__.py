"""`impact`: what a change does, compared with a git ref."""

"""`impact`: shows what a change does to the organizations, by comparing the working tree with a git ref."""

"""`quotactl statement`: what each organization had in a month, for how long, and at what price."""

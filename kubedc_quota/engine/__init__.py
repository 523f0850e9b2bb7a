"""Drives Pulumi for `quotactl apply`, `drift --fix` and `watch`. Pulumi still does the writes."""

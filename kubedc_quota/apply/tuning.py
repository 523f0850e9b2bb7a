"""Settings that make Pulumi faster. A program cannot set them for its own engine; docs/performance.md explains them."""

FAST_SETTINGS = {
    "PULUMI_PARALLEL_DIFF": "true",
    "PULUMI_PARALLEL": "32",
    "GOGC": "400",
    "PULUMI_SKIP_UPDATE_CHECK": "true",
    # The history holds a copy of the state after each update already.
    "PULUMI_DIY_BACKEND_DISABLE_CHECKPOINT_BACKUPS": "true",
    # A killed run then leaves no record. That is safe because names are fixed, and the next run adopts what it made.
    "PULUMI_SKIP_CHECKPOINTS": "true",
}

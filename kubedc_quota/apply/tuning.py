"""Settings that make Pulumi faster. A program cannot set them for its own engine; docs/performance.md explains them."""

FAST_SETTINGS = {
    "PULUMI_PARALLEL_DIFF": "true",
    "PULUMI_PARALLEL": "32",
    "GOGC": "400",
    "PULUMI_SKIP_UPDATE_CHECK": "true",
    # Pulumi's own history already has a copy of the state after each update.
    "PULUMI_DIY_BACKEND_DISABLE_CHECKPOINT_BACKUPS": "true",
    # A killed run then leaves nothing in the state. That is safe, because objects have fixed names and the next run
    # adopts the objects that the killed run made.
    "PULUMI_SKIP_CHECKPOINTS": "true",
}

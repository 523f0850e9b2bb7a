"""Settings that make Pulumi faster. A program cannot set them for its own engine; docs/performance.md explains them."""

SAFE_TUNING = {
    "PULUMI_PARALLEL_DIFF": "true",
    "PULUMI_PARALLEL": "32",
    "GOGC": "400",
    "PULUMI_SKIP_UPDATE_CHECK": "true",
}

# A killed run then leaves no record. That is safe only where the next run compares the state with the cluster.
SKIP_CHECKPOINTS = {"PULUMI_SKIP_CHECKPOINTS": "true"}

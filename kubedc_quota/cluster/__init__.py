"""The only Kubernetes client: live reads, prerequisites, and stopping and restoring workloads."""

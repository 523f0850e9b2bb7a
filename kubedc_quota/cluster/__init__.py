"""The only Kubernetes client, the reads that are built on it, and the client of Ceph's gateway."""

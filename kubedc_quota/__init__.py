"""Kube-DC billing plans as enforced Kubernetes quotas. docs/architecture.md lists the public names."""

__version__ = "0.1.0"

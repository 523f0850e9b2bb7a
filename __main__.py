"""Turns billing plans into Kubernetes quotas."""

import pulumi

from components import register
from kubedc_quota.program import load_rollout

rollout = load_rollout()  # Reads the sources and the cluster, and plans the changes.
register(rollout)  # Pulumi makes the changes, and the run verifies them.

for name, value in rollout.outputs.items():
    pulumi.export(name, value)

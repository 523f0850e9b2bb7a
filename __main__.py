"""The Pulumi program: turns billing plans into Kubernetes quotas."""

import pulumi

from components import register
from kubedc_quota.program import load_rollout

rollout = load_rollout()  # Reads the inputs and the cluster once, and plans every change.
register(rollout)  # Pulumi makes the changes, and the run verifies them.

for name, value in rollout.outputs.items():
    pulumi.export(name, value)

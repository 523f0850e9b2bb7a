"""Billing plans in, quotas out."""

import pulumi

from kubedc_quota.components import register
from kubedc_quota.program import load_rollout

rollout = load_rollout()  # Plan, once.
register(rollout)  # Pulumi makes the changes, and the run verifies them.

for name, value in rollout.outputs.items():
    pulumi.export(name, value)

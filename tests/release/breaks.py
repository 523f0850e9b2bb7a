"""The breaking changes that are deliberate. Everything else that a release's manual shows must keep working.

These Python names of 0.3.0 are no longer public, so test_names.py does not pin them:

- `OrganizationQuotaArgs`, and the positional `args` of `OrganizationQuota` that took it
- `SharedObjectsArgs`, `PlanCatalogue` and `Admission`
- `Destination` and `kubernetes_provider`
"""

# For each topic, the beginnings of the recorded lines that may be missing now.
WITHDRAWN = {
    # `watch` runs no Pulumi, so it has no option and no metrics for recording in the stack's state.
    "options": ("quotactl watch --no-record",),
    # Only `Settings` has defaults, and these four protections are on by default.
    "settings": (
        "Pulumi.yaml ",
        "Settings evictWhenCanceled = false",
        "Settings history = false",
        "Settings maxDisruptions = ",
        "Settings protectQuotas.enabled = false",
    ),
    "watch": ("kubedc_quota_recording_lag_seconds", "kubedc_quota_apply_seconds"),
}

"""Every break that is meant. All else that a release's manual shows must keep working.

These Python names of 0.3.0 are no longer public, so test_names.py does not pin them:

- `OrganizationQuotaArgs`, and the positional `args` of `OrganizationQuota` that took it
- `SharedObjectsArgs`, `PlanCatalogue` and `Admission`
- `Destination` and `kubernetes_provider`
"""

# By topic, how the recorded lines begin that need not hold any more. `watch` runs no Pulumi, so it records nothing.
WITHDRAWN = {
    "options": ("quotactl watch --no-record",),
    # Defaults live in `Settings` alone, and these four protections are now on.
    "settings": (
        "Pulumi.yaml ",
        "Settings evictWhenCanceled = false",
        "Settings history = false",
        "Settings maxDisruptions = ",
        "Settings protectQuotas.enabled = false",
    ),
    "watch": ("kubedc_quota_recording_lag_seconds", "kubedc_quota_apply_seconds"),
}

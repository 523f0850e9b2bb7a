"""Warnings about what a run will leave as it is."""

from collections import defaultdict

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.snapshot import is_ours, manager_of
from kubedc_quota.cluster.workloads import read_other_runners
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.organization import State
from kubedc_quota.rollout.comparison import differences
from kubedc_quota.rollout.settlement import Settlement


def still_running(settlement: Settlement, cluster: Cluster) -> list[str]:
    canceled = {name for name, each in settlement.entitlements.items() if each.state is State.CANCELED}
    runners = defaultdict(list)
    for namespace, runner in read_other_runners(cluster) if canceled else ():
        owner = settlement.snapshot.namespaces.owner(namespace, settlement.entitlements)
        if owner in canceled:
            runners[owner].append(runner)
    return [
        f"{name} is canceled, but these are not of a kind that can be stopped, and still run: {listing(found)}."
        for name, found in sorted(runners.items())
    ]


def edited_by_others(settlement: Settlement) -> list[str]:
    """Pulumi compares with its state, so without this a preview would pass over them in silence."""
    objects, owner = settlement.snapshot.objects, settlement.fleet.settings.owner
    edited = []
    for name, manifests in settlement.organizations.items():
        keys = [ObjectKey.of(each) for each in manifests]
        deployed = any(is_ours(objects[key], owner) for key in keys if key in objects and key.kind != kinds.S3_USER)
        for key, wanted in zip(keys, manifests, strict=True) if deployed else ():
            if (existing := objects.get(key)) is None:
                edited += [f"{key} (deleted)"] if key.namespace == name else []
            else:
                managers = {manager_of(existing, *each.keys) for each in differences(key.kind, wanted, existing)}
                edited += [f"{key} (by {manager})" for manager in managers - {None, names.FIELD_MANAGER}]
    advice = "`quotactl drift` has the details, and its --fix mends what `pulumi up` leaves."
    return [f"Changed outside Pulumi: {listing(edited)}. {advice}"] if edited else []

"""Drift: every way in which the cluster differs from what the plans and organizations call for."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from kubedc_quota.cluster.client import Query
from kubedc_quota.cluster.snapshot import PLAN_QUOTAS, is_ours, manager_of, quantities_at
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.manifests import catalogue_key, hrq_key
from kubedc_quota.quota.organization import State
from kubedc_quota.rollout.chores import Verb, organization_of
from kubedc_quota.rollout.comparison import differences
from kubedc_quota.rollout.planning import Survey

HNC_CATCH_UP_SECONDS = (1, 3)
"""HNC takes a moment over a change, so a quota that looks unenforced is looked at again after each of these."""


class Sort(StrEnum):
    CHANGED = "changed"
    MISSING = "missing"
    ADDED = "added"
    RUNNING = "running"
    STOPPED = "stopped"
    UNWANTED = "unwanted"
    UNENFORCED = "unenforced"
    UNREADABLE = "unreadable"


@dataclass(frozen=True)
class Drift:
    sort: Sort
    organization: str | None
    key: ObjectKey
    field: str = ""
    desired: Any = None
    existing: Any = None
    manager: str | None = None
    advice: str = ""
    """What a person must do, where `--fix` will not."""

    def as_json(self) -> dict[str, Any]:
        return {
            "type": self.sort.value,
            "organization": self.organization,
            "kind": self.key.kind.name,
            "namespace": self.key.namespace or None,
            "name": self.key.name,
            "field": self.field or None,
            "desired": self.desired,
            "live": self.existing,
            "manager": self.manager,
            "fixable": not self.advice,
            "advice": self.advice or None,
        }


def find_drift(survey: Survey) -> list[Drift]:
    found = [*_in_objects(survey), *_unwanted(survey), *_in_workloads(survey), *_unenforced(survey)]
    found += [
        Drift(Sort.UNREADABLE, name, ObjectKey(kinds.ORGANIZATION, name, name), advice=each.reason)
        for name, each in survey.fleet.unreadable.items()
    ]
    return sorted(found, key=lambda drift: (drift.organization or "", drift.key))


def _wanted(survey: Survey) -> dict[ObjectKey, Manifest]:
    settlement = survey.settlement
    listed = survey.fleet.roster.organizations.keys() | survey.fleet.roster.unreadable.keys()
    groups = [settlement.shared, *(objects for name, objects in settlement.organizations.items() if name in listed)]
    return {ObjectKey.of(each): each for objects in groups for each in objects} | settlement.skipped


def _in_objects(survey: Survey) -> Iterator[Drift]:
    snapshot = survey.settlement.snapshot
    for key, desired in _wanted(survey).items():
        organization, existing = organization_of(key, desired), snapshot.objects.get(key)
        advice = "Clear the obstacle named in the warnings." if key in survey.settlement.skipped else ""
        if existing is None:
            yield Drift(Sort.MISSING, organization, key, advice=advice)
            continue
        if advice and labels_of(existing).get(names.AUTO_MANAGED) == "true":
            # Beside Kube-DC's controller the question is whether the limits agree, not whose labels they carry.
            desired = {**desired, "metadata": {}}
        for each in differences(key.kind, desired, existing):
            sort = Sort.ADDED if each.desired is None else Sort.MISSING if each.existing is None else Sort.CHANGED
            manager = manager_of(existing, *each.keys)
            yield Drift(sort, organization, key, each.field, each.desired, each.existing, manager, advice)


def _unwanted(survey: Survey) -> Iterator[Drift]:
    settings, wanted = survey.fleet.settings, _wanted(survey)
    due = {chore.key for chore in survey.agenda.chores}
    for key, existing in survey.settlement.snapshot.objects.items():
        organization = organization_of(key, existing)
        if key in wanted or not is_ours(existing, settings.owner) or key == catalogue_key(settings):
            continue
        if organization and (not settings.shard.holds(organization) or organization in survey.fleet.roster.unreadable):
            continue
        entitlement = survey.fleet.entitlements.get(organization or "")
        unsubscribed = entitlement is not None and entitlement.state is State.NONE
        if key.kind == kinds.S3_USER and unsubscribed and dig(existing, "spec", "quotas", "maxSize") is None:
            continue
        if key in due:
            advice = "The next `pulumi up` lifts it."
        elif key.kind == kinds.S3_USER:
            advice = "It holds the tenant's keys. List the organization, or delete the user by hand."
        elif organization and not entitlement:
            advice = "List the organization again; with `subscription: none`, `pulumi up` lifts its quota."
        else:
            advice = "Delete it by hand."
        yield Drift(Sort.UNWANTED, organization, key, advice=advice)


def _in_workloads(survey: Survey) -> Iterator[Drift]:
    for chore in survey.agenda.chores:
        if switch := chore.switch:
            sort = Sort.RUNNING if chore.verb is Verb.STOP else Sort.STOPPED
            manager = manager_of(chore.existing, "spec", switch.field)
            yield Drift(
                sort, chore.organization, chore.key, f"spec.{switch.field}", switch.after, switch.before, manager
            )


def _only_limits(quota: Manifest) -> Manifest:
    return {"metadata": {"namespace": quota["metadata"]["namespace"]}, "spec": quota.get("spec")}


def _unenforced(survey: Survey) -> Iterator[Drift]:
    objects = survey.settlement.snapshot.objects
    quotas = {name: hrq for name in survey.fleet.entitlements if (hrq := objects.get(hrq_key(name)))}
    faults = _enforcement_faults(survey, quotas)
    for seconds in HNC_CATCH_UP_SECONDS if faults else ():
        time.sleep(seconds)
        latest = {each["metadata"]["namespace"]: each for each in survey.cluster.list(PLAN_QUOTAS)}
        if not (faults := _enforcement_faults(survey, {name: latest[name] for name in faults if name in latest})):
            break
    for name, fault in faults.items():
        advice = f"{fault} Check that HNC runs, with --enable-hrq; `quotactl doctor` says more."
        yield Drift(Sort.UNENFORCED, name, hrq_key(name), advice=advice)


def _enforcement_faults(survey: Survey, quotas: dict[str, Manifest]) -> dict[str, str]:
    """HNC enforces an HRQ by keeping a ResourceQuota, at least as tight, in every namespace below it."""
    namespaces = survey.settlement.snapshot.namespaces
    copies = Query(kinds.RESOURCE_QUOTA, name=names.HNC_QUOTA, trim=_only_limits)
    enforced = {each["metadata"]["namespace"]: each for each in survey.cluster.list(copies)}
    gaps: dict[str, list[str]] = {}
    for namespace in namespaces:
        if (name := namespaces.owner(namespace, quotas)) and not _covers(enforced.get(namespace), quotas[name]):
            gaps.setdefault(name, []).append(namespace)
    faults = {name: f"HNC does not hold {listing(found, 5)} to it." for name, found in gaps.items()}
    silent = [name for name, hrq in quotas.items() if not dig(hrq, "status", "hard")]
    return faults | dict.fromkeys(silent, "HNC has written no status for it.")


def _covers(copy: Manifest | None, hrq: Manifest) -> bool:
    if dig(copy, "spec", "hard") == dig(hrq, "spec", "hard"):
        return True
    enforced = quantities_at(copy, "spec", "hard")
    return all(key in enforced and enforced[key] <= limit for key, limit in quantities_at(hrq, "spec", "hard").items())

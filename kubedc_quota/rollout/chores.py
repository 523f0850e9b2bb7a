"""What the Kubernetes provider cannot do: stopping and restoring workloads, and lifting quotas.

Chores come from comparing the intent with the cluster, never with the state, so doing them twice is harmless.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial

from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError, concurrently
from kubedc_quota.cluster.snapshot import Snapshot, is_ours
from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.cluster.workloads import Switch, UnrestorableError, Workload
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of, dig, labels_of

ATTEMPTS = 8


class Verb(StrEnum):
    """In the order they are done: a quota goes before the workloads that it would block come back."""

    REMOVE = "remove"
    LIFT = "lift the quota of"
    RESTORE = "restore"
    STOP = "stop"


@dataclass(frozen=True)
class Intent:
    """The inputs of the dynamic resource. They are kept in the state, so new fields need defaults."""

    owner: str
    cluster_id: str
    context: str = ""
    cluster_pinned: bool = False
    s3_namespace: str = ""
    live: bool = False
    """Whether the states come from live annotations, which may change while the run lasts."""
    stop: list[str] = field(default_factory=list)
    restore: list[str] = field(default_factory=list)
    unsubscribed: list[str] = field(default_factory=list)
    take_over: list[str] = field(default_factory=list)
    prune_projects_of: list[str] = field(default_factory=list)
    project_namespaces: list[str] = field(default_factory=list)
    """Those whose project-quota is still listed."""


@dataclass(frozen=True)
class Chore:
    organization: str
    verb: Verb
    key: ObjectKey
    existing: Manifest
    switch: Switch | None = None

    def __str__(self) -> str:
        text = f"{self.verb} {self.key}"
        if self.switch:
            text += f" ({self.switch.field} {json.dumps(self.switch.before)} -> {json.dumps(self.switch.after)})"
        return text


@dataclass(frozen=True)
class Agenda:
    chores: list[Chore]
    warnings: list[str]


def organization_of(key: ObjectKey, manifest: Manifest) -> str | None:
    """Whose object this is, or None for those that the whole fleet shares."""
    if key.kind == kinds.S3_USER:
        return key.name
    if key.kind == kinds.RESOURCE_QUOTA:
        return labels_of(manifest).get(names.ORGANIZATION)
    return key.namespace if key.namespace and key.name != names.CATALOGUE else None


def find_chores(intent: Intent, snapshot: Snapshot) -> Agenda:
    agenda = Agenda(list(_removals(intent, snapshot)), [])
    stop, restore = set(intent.stop), set(intent.restore)
    # Where one organization sits under another, its namespaces are its own, also if it is in another shard.
    roots = stop | restore
    roots |= {
        key.namespace for key, each in snapshot.objects.items() if key.kind == kinds.HRQ and is_ours(each, intent.owner)
    }
    for workload in snapshot.workloads:
        organization = snapshot.namespaces.owner(workload.key.namespace, roots)
        if organization in stop and workload.loses_volumes_at_zero and workload.manifest["spec"].get("replicas"):
            reason = "with whenScaled: Delete, scaling it down would delete its volumes"
            agenda.warnings.append(f"{organization} is canceled, but {workload.key} still runs: {reason}.")
        elif organization in stop and (switch := workload.stopping()):
            if controller := workload.controller:
                owner = f"{controller['kind']} {controller['name']}"
                agenda.warnings.append(
                    f"{organization} is canceled, but {workload.key} still runs: {owner} controls it."
                )
            else:
                agenda.chores.append(Chore(organization, Verb.STOP, workload.key, workload.manifest, switch))
        elif organization in restore:
            try:
                if switch := workload.restoring():
                    agenda.chores.append(Chore(organization, Verb.RESTORE, workload.key, workload.manifest, switch))
            except UnrestorableError as error:
                agenda.warnings.append(f"{workload.key} cannot be restored. Correct its annotation {error}")
    agenda.chores.sort(key=lambda chore: (chore.organization, list(Verb).index(chore.verb), chore.key))
    return agenda


def _removals(intent: Intent, snapshot: Snapshot) -> Iterator[Chore]:
    unsubscribed, pruned, listed = (
        set(intent.unsubscribed),
        set(intent.prune_projects_of),
        set(intent.project_namespaces),
    )
    for key, existing in snapshot.objects.items():
        organization, ours = organization_of(key, existing), is_ours(existing, intent.owner)
        if key.kind == kinds.RESOURCE_QUOTA:
            if ours and organization in pruned and key.namespace not in listed:
                yield Chore(organization, Verb.REMOVE, key, existing)
        elif organization in unsubscribed and (ours or organization in intent.take_over):
            if key.kind != kinds.S3_USER:
                yield Chore(organization, Verb.REMOVE, key, existing)
            elif dig(existing, "spec", "quotas", "maxSize") is not None:
                yield Chore(organization, Verb.LIFT, key, existing)


def do_chores(cluster: Cluster, intent: Intent, chores: list[Chore]) -> None:
    """One that fails does not hold up the rest; all failures are raised together at the end."""
    # The HRQ goes before its LimitRange, or pods that set no resources would be refused in between.
    phases = [[chore for chore in chores if chore.key.kind == kinds.HRQ]]
    phases += [[chore for chore in chores if chore.verb is verb and chore.key.kind != kinds.HRQ] for verb in Verb]
    failures = [text for phase in phases for text in concurrently(partial(_attempt, cluster, intent), phase) if text]
    if failures:
        raise CannotRunError("\n".join([*failures, "Everything else was done. The next run tries these again."]))


def _attempt(cluster: Cluster, intent: Intent, chore: Chore) -> str | None:
    try:
        if intent.live and _overtaken(cluster, chore):
            return None
        if chore.verb is Verb.REMOVE:
            cluster.delete(chore.key, uid=chore.existing["metadata"]["uid"])
        elif chore.verb is Verb.LIFT:
            cluster.patch(
                chore.key, {"metadata": {"labels": {names.PLAN_ID: None}}, "spec": {"quotas": {"maxSize": None}}}
            )
        else:
            _switch(cluster, chore)
    except (ClusterError, UnrestorableError) as error:
        return f"{chore.organization}: could not {chore}: {error}"
    return None


def _overtaken(cluster: Cluster, chore: Chore) -> bool:
    """Whether the organization subscribed after the run began."""
    if chore.verb is Verb.RESTORE:
        return False
    organization = cluster.get(organization_key(chore.organization))
    state = annotations_of(organization).get(names.SUBSCRIPTION, "").strip() if organization else ""
    return state not in (("suspended", "canceled") if chore.verb is Verb.STOP else ("none",))


def _switch(cluster: Cluster, chore: Chore) -> None:
    switch = chore.switch
    for attempts_left in reversed(range(ATTEMPTS)):
        if switch is None:
            return
        try:
            patched = Workload(chore.key.kind, cluster.patch(chore.key, switch.patch))
            switch = patched.restoring() if chore.verb is Verb.RESTORE else None
        except ClusterError as error:
            if (current := cluster.get(chore.key)) is None:
                return
            if not isinstance(error, ConflictError) or not attempts_left:
                raise
            workload = Workload(chore.key.kind, current)
            switch = workload.stopping() if chore.verb is Verb.STOP else workload.restoring()

"""A run's disruptions, judged against the count that all writers share, so that no one mistake reaches the fleet."""

from collections.abc import Collection, Container, Iterator
from dataclasses import replace

from kubedc_quota.cluster.client import Query
from kubedc_quota.cluster.queries import PLAN_QUOTAS
from kubedc_quota.cluster.writers import WritersNote
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.brake import Brake, digest_of_change
from kubedc_quota.quota.disruptions import Disruption, disruption
from kubedc_quota.quota.fit import counted_usage
from kubedc_quota.quota.kinds import Manifest, annotations_of, labels_of
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key, manifest, s3_user_key
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.in_force import (
    is_state_tampered,
    known_usage,
    limits_granted,
    limits_in_force,
    state_in_force,
)
from kubedc_quota.reconcile.organization import leave_alone
from kubedc_quota.reconcile.result import Action, Cause, Reconciliation
from kubedc_quota.run.change_set import ChangeSet


def brake_of(change_set: ChangeSet, note: WritersNote, only: Collection[str] | None) -> Brake:
    settings, found, digests = change_set.fleet.settings, {}, {}
    for result in change_set.organizations:
        kind, blocked = disruption_of(result, settings), note.tally.blocked.get(result.name)
        if result.entitlement is None or not (kind or blocked):
            continue
        digest = digest_of_change(result.entitlement)
        # An edit of its objects hides what one that is blocked had, and must not release it.
        if kind or (blocked and blocked.digest == digest and _is_tampered_with(result, settings)):
            found[result.name], digests[result.name] = kind or _kind_of(result.entitlement.state), digest
    noted = {*note.tally.blocked, *note.tally.allowed}
    answers_for = {name for name in noted if settings.shard.includes(name) and (only is None or name in only)}
    seconds = change_set.planned_at.timestamp()
    return Brake(
        found, digests, lambda: _count_subscribed(change_set, note), settings, note.tally, seconds, answers_for
    )


def note_after(change_set: ChangeSet, note: WritersNote, brake: Brake) -> WritersNote:
    tally = brake.tally_after
    had = {name: objects for name, objects in note.had.items() if name in tally.blocked}
    had |= {name: _objects_of(change_set, name) for name in brake.blocked if name not in note.tally.blocked}
    return replace(note, tally=tally, had=had)


def objects_it_had(note: WritersNote, name: str, settings: Settings) -> Iterator[Manifest]:
    keys = {
        key.kind.name: key
        for key in (limit_range_key(name), hrq_key(name), s3_user_key(name, settings), eip_quota_key(name))
    }
    for stored in note.had.get(name, ()):
        found = manifest(keys[stored["kind"]], {**stored["labels"], names.ORGANIZATION: name}, **stored["body"])
        if stored["annotations"]:
            found["metadata"]["annotations"] = stored["annotations"]
        yield found


def disruption_of(result: Reconciliation, settings: Settings) -> Disruption | None:
    """Undoing a tenant's own edit is none, or a tenant could set off the brake."""
    name, live, entitlement = result.name, result.live, result.entitlement
    is_refused = any(each.cause is Cause.BELOW_USAGE for each in result.obstacles)
    if entitlement is None or not (is_refused or result.doing(Action.WRITE, Action.REMOVE)) or name in live.missing:
        return None
    if entitlement.state is not State.NONE and is_state_tampered(name, live, settings):
        return None
    before = limits_in_force(name, live, settings, hand_edits=False)
    edited = limits_in_force(name, live, settings).keys() - before.keys()
    # Its objects also have the limits that are only kept.
    after = limits_in_force(name, replace(live, objects=result.objects), settings) | limits_of(entitlement)
    after = {key: limit for key, limit in after.items() if key not in edited}
    used = {**(counted_usage(live.footprint) if live.footprint else {}), **known_usage(name, live)}
    return disruption(state_in_force(name, live), before, entitlement.state, after, used)


def _is_tampered_with(result: Reconciliation, settings: Settings) -> bool:
    name, live = result.name, result.live
    is_edited = limits_in_force(name, live, settings) != limits_in_force(name, live, settings, hand_edits=False)
    is_missing = any(
        change.existing is None or any(each.existing is None for each in change.differences)
        for change in result.changes
    )
    return bool(result.changes) and (is_edited or is_missing or is_state_tampered(name, live, settings))


def _kind_of(state: State) -> Disruption:
    by_state = {State.CANCELED: Disruption.STOP, State.SUSPENDED: Disruption.SUSPENSION, State.NONE: Disruption.LIFT}
    return by_state.get(state, Disruption.CUT)


def _count_subscribed(change_set: ChangeSet, note: WritersNote) -> int:
    """In every shard. Those that were made unlimited still count, or the limit would shrink as it is used."""
    fleet, inventory = change_set.fleet, change_set.inventory
    if inventory.is_whole:
        deployed = inventory.with_our_quota()
    else:
        labels = f"{PLAN_QUOTAS.labels},{names.OWNER}={fleet.settings.owner}"
        quotas = change_set.cluster.list(Query(kinds.HRQ, name=names.PLAN_QUOTA, labels=labels, metadata_only=True))
        deployed = [each["metadata"]["namespace"] for each in quotas]
    entitled = (name for name, entitlement in fleet.entitlements.items() if entitlement.hard)
    return len({*deployed, *entitled, *note.tally.recent})


def _objects_of(change_set: ChangeSet, name: str) -> list[Manifest]:
    """A limit that someone has edited by then is noted as it was granted."""
    fleet, result = change_set.fleet, change_set.results[name]
    live, settings, objects = result.live, fleet.settings, []
    for key, each in leave_alone(name, live, "", settings, fleet.now).objects.items():
        body = {part: each[part] for part in ("spec", "data") if part in each}
        if key.kind == kinds.HRQ and result.entitlement:
            unedited: Container[str] = limits_in_force(name, live, settings, hand_edits=False)
            granted = limits_granted(result.entitlement.organization, live, fleet.catalogue, settings, fleet.now)
            hard = {
                resource: limit if resource in unedited else granted.get(resource)
                for resource, limit in (body["spec"].get("hard") or {}).items()
            }
            body = {"spec": {"hard": {resource: str(limit) for resource, limit in hard.items() if limit is not None}}}
        if key.kind != kinds.RESOURCE_QUOTA:
            labels = {label: value for label, value in labels_of(each).items() if label != names.ORGANIZATION}
            objects.append({"kind": key.kind.name, "labels": labels, "annotations": annotations_of(each), "body": body})
    return objects

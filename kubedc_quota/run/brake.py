"""Finds a run's disruptions and gives them to the brake, so that a single mistake cannot reach the whole fleet.

quota/brake.py has the brake's rules. This module feeds it from a change set and from the note that all writers share.
"""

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
    """The brake's verdict on this change set. `only` names the organizations of a run that has not planned them all."""
    settings = change_set.fleet.settings
    disruptions: dict[str, Disruption] = {}
    digests: dict[str, str] = {}
    for result in change_set.organizations:
        kind = disruption_of(result, settings)
        blocked_change = note.tally.blocked.get(result.name)
        if result.entitlement is None or not (kind or blocked_change):
            continue
        digest = digest_of_change(result.entitlement)
        # A hand edit of an organization's objects hides the limits that it had, so its change may no longer look like
        # a disruption. That must not release a change that the brake already blocks.
        if kind or (blocked_change and blocked_change.digest == digest and _is_tampered_with(result, settings)):
            disruptions[result.name] = kind or _kind_of(result.entitlement.state)
            digests[result.name] = digest
    noted = {*note.tally.blocked, *note.tally.allowed}
    checked_organizations = {name for name in noted if settings.shard.includes(name) and (only is None or name in only)}
    seconds = change_set.planned_at.timestamp()
    return Brake(
        disruptions,
        digests,
        lambda: _count_subscribed(change_set, note),
        settings,
        note.tally,
        seconds,
        checked_organizations,
    )


def note_after(change_set: ChangeSet, note: WritersNote, brake: Brake) -> WritersNote:
    """The note with the brake's new tally, and with the current objects of each newly blocked organization."""
    tally = brake.tally_after
    had = {name: objects for name, objects in note.had.items() if name in tally.blocked}
    had |= {name: _objects_of(change_set, name) for name in brake.blocked if name not in note.tally.blocked}
    return replace(note, tally=tally, had=had)


def objects_before_block(note: WritersNote, name: str, settings: Settings) -> Iterator[Manifest]:
    """The objects that an organization had when the brake began to block its change."""
    keys = {
        key.kind.name: key
        for key in (limit_range_key(name), hrq_key(name), s3_user_key(name, settings), eip_quota_key(name))
    }
    for stored in note.had.get(name, ()):
        restored = manifest(keys[stored["kind"]], {**stored["labels"], names.ORGANIZATION: name}, **stored["body"])
        if stored["annotations"]:
            restored["metadata"]["annotations"] = stored["annotations"]
        yield restored


def disruption_of(result: Reconciliation, settings: Settings) -> Disruption | None:
    """How the planned changes disrupt the organization, if they do.

    Undoing a tenant's own edit is not a disruption. Otherwise a tenant could set off the brake for everyone.
    """
    name, live, entitlement = result.name, result.live, result.entitlement
    is_refused = any(obstacle.cause is Cause.BELOW_USAGE for obstacle in result.obstacles)
    if entitlement is None or not (is_refused or result.doing(Action.WRITE, Action.REMOVE)) or name in live.missing:
        return None
    if entitlement.state is not State.NONE and is_state_tampered(name, live, settings):
        return None
    before = limits_in_force(name, live, settings, hand_edits=False)
    edited = limits_in_force(name, live, settings).keys() - before.keys()
    # The planned objects also have the kept limits, which the entitlement lacks.
    after = limits_in_force(name, replace(live, objects=result.objects), settings) | limits_of(entitlement)
    after = {key: limit for key, limit in after.items() if key not in edited}
    used = {**(counted_usage(live.footprint) if live.footprint else {}), **known_usage(name, live)}
    return disruption(state_in_force(name, live), before, entitlement.state, after, used)


def _is_tampered_with(result: Reconciliation, settings: Settings) -> bool:
    name, live = result.name, result.live
    is_edited = limits_in_force(name, live, settings) != limits_in_force(name, live, settings, hand_edits=False)
    is_missing = any(
        change.existing is None or any(difference.existing is None for difference in change.differences)
        for change in result.changes
    )
    return bool(result.changes) and (is_edited or is_missing or is_state_tampered(name, live, settings))


def _kind_of(state: State) -> Disruption:
    by_state = {State.CANCELED: Disruption.STOP, State.SUSPENDED: Disruption.SUSPENSION, State.NONE: Disruption.LIFT}
    return by_state.get(state, Disruption.CUT)


def _count_subscribed(change_set: ChangeSet, note: WritersNote) -> int:
    """Counts the subscribers of all shards, which is the base of a `maxDisruptions` percentage.

    An organization that was recently made unlimited still counts. Otherwise the limit would shrink as it is used.
    """
    fleet, inventory = change_set.fleet, change_set.inventory
    if inventory.is_whole:
        deployed = inventory.with_our_quota()
    else:
        labels = f"{PLAN_QUOTAS.labels},{names.OWNER}={fleet.settings.owner}"
        quotas = change_set.cluster.list(Query(kinds.HRQ, name=names.PLAN_QUOTA, labels=labels, metadata_only=True))
        deployed = [quota["metadata"]["namespace"] for quota in quotas]
    entitled = (name for name, entitlement in fleet.entitlements.items() if entitlement.hard)
    return len({*deployed, *entitled, *note.tally.recent})


def _objects_of(change_set: ChangeSet, name: str) -> list[Manifest]:
    """The organization's objects, in the form that the note stores. A hand-edited limit gets its granted value."""
    fleet, result = change_set.fleet, change_set.results[name]
    live, settings = result.live, fleet.settings
    objects = []
    for key, existing in leave_alone(name, live, "", settings, fleet.now).objects.items():
        body = {part: existing[part] for part in ("spec", "data") if part in existing}
        if key.kind == kinds.HRQ and result.entitlement:
            unedited: Container[str] = limits_in_force(name, live, settings, hand_edits=False)
            granted = limits_granted(result.entitlement.organization, live, fleet.catalogue, settings, fleet.now)
            hard = {
                resource: limit if resource in unedited else granted.get(resource)
                for resource, limit in (body["spec"].get("hard") or {}).items()
            }
            body = {"spec": {"hard": {resource: str(limit) for resource, limit in hard.items() if limit is not None}}}
        if key.kind != kinds.RESOURCE_QUOTA:
            labels = {label: value for label, value in labels_of(existing).items() if label != names.ORGANIZATION}
            objects.append(
                {"kind": key.kind.name, "labels": labels, "annotations": annotations_of(existing), "body": body}
            )
    return objects

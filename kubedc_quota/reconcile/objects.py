"""Finds the changes that bring one of our objects to its desired state, and the obstacles that forbid them."""

from collections.abc import Iterable, Iterator

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import PROTECTION_KEYS
from kubedc_quota.quota.entitlement import COUNTED_WHILE_LAPSED
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of, dig, labels_of
from kubedc_quota.quota.manifests import NO_NEW_DATA, limit_range_key, manifest
from kubedc_quota.quota.objects import is_left_to_tenant, is_ours, manager_of
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.bypasses import SCOPES
from kubedc_quota.reconcile.comparison import S3_FIELDS, Difference, differences
from kubedc_quota.reconcile.result import Action, Cause, Change, Obstacle, Reconciliation
from kubedc_quota.reconcile.s3_keys import revocation

_OUR_LABELS = (names.OWNER, names.ORGANIZATION, names.PLAN_ID, names.SUBSCRIPTION)
_OUR_NOTES = (names.ADDONS, names.GRANTS, names.ADDED_KEYS, *names.EXACT_NOTES)
_IMMUTABLE = [("spec", field) for field in SCOPES]
_IN_EVERY_LAPSE = ("count/deployments.apps", "count/statefulsets.apps", "count/daemonsets.apps", "count/cronjobs.batch")


def want(result: Reconciliation, desired: Manifest, settings: Settings) -> None:
    """Adds the object and its changes to the result. If an obstacle forbids the changes, the object stays as it is."""
    key = ObjectKey.of(desired)
    changes = list(changes_to(key, desired, result.live.original(key)))
    if obstacle := _obstacle(result, key, settings, writes=bool(changes)) or revocation(result, changes):
        if obstacle not in result.obstacles:
            result.obstacles.append(obstacle)
        result.blocked += changes
        keep(result, [key], settings)
    else:
        result.objects[key] = desired
        result.changes += changes


def keep(result: Reconciliation, keys: Iterable[ObjectKey], settings: Settings) -> None:
    """Adds these objects to the result unchanged.

    If they were left out, Pulumi would show them as deleted, and would really delete them unless `retain` is set.
    """
    for key in keys:
        existing = result.live.original(key)
        if existing and is_managed(key, existing, settings):
            result.objects[key] = _unchanged_manifest(key, existing)
            result.kept.add(key)


def is_managed(key: ObjectKey, existing: Manifest, settings: Settings) -> bool:
    """Whether this stack manages the object. Every stack manages the protection policy, whatever its `owner` label."""
    return key in PROTECTION_KEYS or (is_ours(existing, settings.owner) and not is_left_to_tenant(key, settings))


def changes_to(key: ObjectKey, desired: Manifest, existing: Manifest | None) -> Iterator[Change]:
    if existing is None:
        yield Change(Action.WRITE, key, None, desired)
        return
    found = [
        difference for difference in differences(key.kind, desired, existing) if difference.path[:2] not in _IMMUTABLE
    ]
    added = tuple(
        difference for difference in found if difference.desired is None and not _was_ours(difference, existing)
    )
    if wrong := tuple(difference for difference in found if difference not in added):
        yield Change(Action.WRITE, key, existing, desired, wrong)
    if added:
        yield Change(Action.PRUNE, key, existing, desired, added)


def _was_ours(addition: Difference, existing: Manifest) -> bool:
    """Whether we set this field, which is no longer desired. Another writer's field needs a `PRUNE` instead."""
    if addition.path[-1] in _OUR_NOTES or manager_of(existing, *addition.keys) == names.FIELD_MANAGER:
        return True
    return is_left_from_a_lapse(existing, str(addition.path[-1]))


def is_left_from_a_lapse(existing: Manifest, key: str) -> bool:
    """Whether a lapse added this key.

    The field manager does not tell, because restoring a backup puts such keys under the restore tool's manager.
    """
    if quotas := dig(existing, "spec", "quotas"):
        return key in NO_NEW_DATA and NO_NEW_DATA.items() <= quotas.items()
    hard = dig(existing, "spec", "hard") or {}
    return key in COUNTED_WHILE_LAPSED and all(hard.get(count_key) == "0" for count_key in _IN_EVERY_LAPSE)


def _obstacle(result: Reconciliation, key: ObjectKey, settings: Settings, *, writes: bool) -> Obstacle | None:
    name = result.name
    live = result.live
    denied = result.restrictions.denied
    existing = live.original(key)
    owner = name or key.name
    if key.namespace in live.outside:
        return Obstacle(Cause.OUTSIDE_TREE, key.namespace)
    if key.namespace in live.missing:
        return Obstacle(Cause.NO_NAMESPACE, key.namespace)
    if existing and not is_managed(key, existing, settings) and not settings.takes_over(owner):
        maker = ", made by Kube-DC's controller" if labels_of(existing).get(names.AUTO_MANAGED) == "true" else ""
        return Obstacle(Cause.FOREIGN, f"{owner} ({key}{maker})")
    if key.kind == kinds.LIMIT_RANGE and existing is None:
        conflicting = sorted(namespace for namespace in live.namespaces if live.original(limit_range_key(namespace)))
        if conflicting:
            return Obstacle(Cause.CONFLICT, f"{name} ({limit_range_key(conflicting[0])})")
    if writes and key in denied:
        return Obstacle(Cause.DENIED, f"{owner} ({denied[key]})")
    return None


def _unchanged_manifest(key: ObjectKey, existing: Manifest) -> Manifest:
    labels = {label: value for label, value in labels_of(existing).items() if label in _OUR_LABELS}
    if key.kind == kinds.S3_USER:
        spec = {name: existing["spec"][name] for name in S3_FIELDS if dig(existing, "spec", name)}
        found = manifest(key, labels, spec=spec)
    else:
        found = manifest(
            key, labels, **{body: existing[body] for body in ("spec", "data", "webhooks") if body in existing}
        )
    if notes := {note: text for note, text in annotations_of(existing).items() if note in _OUR_NOTES}:
        found["metadata"]["annotations"] = notes
    return found

"""`reconcile` plans the changes for one organization. Every command is a loop over this function."""

from collections.abc import Iterator
from datetime import datetime

from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotated, annotations_of, dig, labels_of
from kubedc_quota.quota.manifests import (
    eip_quota_key,
    hrq_key,
    limit_range_key,
    organization_manifests,
    project_quota_key,
    s3_user_key,
)
from kubedc_quota.quota.objects import DECODING_PROBLEM, is_ours
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.dates import as_in_force
from kubedc_quota.reconcile.downgrades import check_downgrade, refusing_shortfalls
from kubedc_quota.reconcile.in_force import plan_in_force, with_terms_noted
from kubedc_quota.reconcile.lapse import follow_state
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.newcomers import has_former_customers_s3_user
from kubedc_quota.reconcile.object_storage import can_be_refused, kept_s3, with_s3_kept
from kubedc_quota.reconcile.objects import changes_to, is_managed, keep, want
from kubedc_quota.reconcile.restrictions import UNRESTRICTED, Freeze, Restrictions
from kubedc_quota.reconcile.result import Action, Cause, Change, Obstacle, Reconciliation
from kubedc_quota.reconcile.s3_keys import revocation
from kubedc_quota.reconcile.status import status_of
from kubedc_quota.reconcile.takeover import kept_limits, with_limits_kept

_ORDER = {action: position for position, action in enumerate(Action)}
_MAX_SHORTFALLS_SHOWN = 10


def reconcile(
    entitlement: Entitlement,
    live: Live,
    catalogue: Catalogue,
    settings: Settings,
    now: datetime,
    restrictions: Restrictions = UNRESTRICTED,
) -> Reconciliation:
    """Plans from the `live` objects alone, so it is safe to repeat a run, or to run again after one that was killed."""
    name = entitlement.name
    entitlement = as_in_force(entitlement, live, catalogue, settings, now)
    kept_s3_limit = kept_s3(entitlement, live, catalogue, settings)
    entitlement = with_s3_kept(entitlement, kept_s3_limit)
    status = status_of(name, entitlement, live, settings, now)
    result = Reconciliation(name, entitlement, live, status=status, restrictions=restrictions)
    result.warnings += [
        *_stray_copy_warnings(name, live, settings),
        *_malformed_object_warnings(live),
        *_date_warnings(entitlement, live),
    ]
    _want_objects(result, entitlement, settings)

    hrq = live.original(hrq_key(name))
    if hrq and not is_ours(hrq, settings.owner) and not settings.takes_over(name):
        # The HRQ's writer also runs the organization's lifecycle, so workloads and other objects stay as they are too.
        if entitlement.state is State.NONE:
            result.warnings.append(
                f"{name} has no subscription, but its quota is someone else's. To lift it, add {name} to takeOver."
            )
        return _leave_as_it_is(result, "its quota is someone else's", settings)
    if entitlement.hard and name in live.missing:
        # The S3 user remains when the namespace is deleted, and must still follow the subscription.
        updates = [change for change in result.changes if change.existing]
        result.changes = updates if has_left(result) else result.changes
        return _ignore_deleted_namespaces(
            _leave_as_it_is(result, "its namespace is missing", settings, still_due=updates)
        )
    _ignore_deleted_namespaces(result)
    if entitlement.plan and entitlement.plan.disabled and entitlement.state.paying and _joins_plan(entitlement, live):
        result.warnings.append(f"{name} joins {entitlement.plan_id}, which is disabled. Check that this is meant.")
    if kept_s3_limit and can_be_refused(entitlement, live, settings):
        result.obstacles.append(
            Obstacle(Cause.NO_OBJECT_STORAGE, f"{name} ({kept_s3_limit} to 0 on {entitlement.plan_id})")
        )
        return _leave_as_it_is(result, "its plan has no objectStorage", settings)
    if kept_s3_limit:
        result.warnings.append(
            f"{name} keeps its S3 limit of {kept_s3_limit}, as plans.{entitlement.plan_id} has no objectStorage. "
            "Set that, to 0 if it is to have no S3."
        )
    freeze = restrictions.freeze
    if result.doing(Action.WRITE) and not freeze and not _check_fit(result, entitlement, catalogue, settings, now):
        return _leave_as_it_is(result, "a limit would go below its usage", settings)

    _add_removals(result, entitlement, settings)
    follow_state(result, entitlement.state, settings)
    result.changes.sort(key=lambda change: _ORDER[change.action])
    return _apply_freeze(result, freeze, settings) if freeze else result


def _want_objects(result: Reconciliation, entitlement: Entitlement, settings: Settings) -> None:
    name = result.name
    is_newcomer = has_former_customers_s3_user(name, result.live, settings)
    if not entitlement.plan and entitlement.hard:
        keep(result, [limit_range_key(name)], settings)  # With no plan, there is no LimitRange to replace it with.
    for desired in _desired_objects(entitlement, result.live, settings):
        key = ObjectKey.of(desired)
        if is_newcomer and key.kind == kinds.S3_USER:
            keep(result, [key], settings)
            if entitlement.state.paying:
                result.obstacles.append(Obstacle(Cause.FORMER_CUSTOMER, name))
                result.blocked += changes_to(key, desired, result.live.original(key))
            continue
        if is_newcomer and key.kind == kinds.HRQ:
            desired = annotated(desired, {names.FORMER_S3_USER: "true"})
        want(result, desired, settings)
        if kept := kept_limits(desired):
            limits = listing(f"{limit} {value}" for limit, value in kept.items())
            result.warnings.append(
                f"{key} keeps {limits}, which it already had and its plan does not name. "
                "Put that in the plan or, to lift it, delete the key from the object."
            )


def _apply_freeze(result: Reconciliation, freeze: Freeze, settings: Settings) -> Reconciliation:
    """Blocks every change, except repairs of drift from the objects that the organization had before the block."""
    _leave_as_it_is(result, freeze, settings)
    for earlier in result.restrictions.had:
        key = ObjectKey.of(earlier)
        if any(changes_to(key, earlier, result.live.original(key))):
            result.kept.discard(key)
            want(result, earlier, settings)
    return result


def _date_warnings(entitlement: Entitlement, live: Live) -> Iterator[str]:
    name = entitlement.name
    since = entitlement.notes.get(names.SUSPENDED_SINCE)
    hrq = live.original(hrq_key(name))
    if since and entitlement.grace_ends and not (hrq and annotations_of(hrq).get(names.SUSPENDED_SINCE) == since):
        stops = format_time(entitlement.grace_ends)
        yield f"{name} is suspended with no start time of its own, so its grace starts now. It is stopped at {stops}."
    if "ends_at" in entitlement.spent and entitlement.organization.subscription.can_end:
        yield (
            f"{name} is {entitlement.state} but keeps running, because its end date passed while it was still paying. "
            "Give it a new end date."
        )


def has_left(result: Reconciliation) -> bool:
    """Whether the customer has left: the subscription is canceled, and the namespace is deleted."""
    is_canceled = result.entitlement is not None and result.entitlement.state is State.CANCELED
    return is_canceled and result.name in result.live.missing


def _ignore_deleted_namespaces(result: Reconciliation) -> Reconciliation:
    """A canceled organization's namespaces are expected to be deleted, so their absence is not an obstacle."""
    if result.entitlement and result.entitlement.state is State.CANCELED:
        gone = {namespace for namespace in result.live.missing if f"{namespace}-".startswith(f"{result.name}-")}
        result.obstacles = [
            obstacle
            for obstacle in result.obstacles
            if obstacle.cause is not Cause.NO_NAMESPACE or obstacle.subject not in gone
        ]
        result.blocked = [change for change in result.blocked if change.key.namespace not in gone]
    return result


def _joins_plan(entitlement: Entitlement, live: Live) -> bool:
    """Whether the organization is new to its plan.

    An HRQ that is taken over may have no plan label, and then the organization does not count as new.
    """
    plan = plan_in_force(entitlement.name, live)
    return plan != entitlement.plan_id and (plan is not None or live.original(hrq_key(entitlement.name)) is None)


def leave_alone(name: str, live: Live, reason: str, settings: Settings, now: datetime) -> Reconciliation:
    """The result for an organization with no known entitlement. It keeps every object, and never becomes unlimited."""
    return _leave_as_it_is(
        Reconciliation(name, None, live, status=status_of(name, None, live, settings, now)), reason, settings
    )


def _desired_objects(entitlement: Entitlement, live: Live, settings: Settings) -> Iterator[Manifest]:
    for manifest in organization_manifests(entitlement, settings):
        noted = with_terms_noted(manifest, entitlement) if manifest["kind"] == kinds.HRQ.name else manifest
        yield with_limits_kept(noted, live, entitlement, settings)


def own_keys(name: str, settings: Settings) -> list[ObjectKey]:
    return [limit_range_key(name), hrq_key(name), s3_user_key(name, settings), eip_quota_key(name)]


def _leave_as_it_is(
    result: Reconciliation, reason: str, settings: Settings, still_due: list[Change] | None = None
) -> Reconciliation:
    """Blocks every change except those in `still_due`, and keeps the other objects unchanged."""
    still_due = still_due or []
    result.left_alone = reason
    result.blocked += [change for change in result.changes if change not in still_due]
    result.changes = still_due
    result.objects = {}
    result.kept = set()
    keep(result, [*own_keys(result.name, settings), *map(project_quota_key, sorted(result.live.namespaces))], settings)
    for change in still_due:
        result.objects[change.key] = change.desired or {}
        result.kept.discard(change.key)
    return result


def _check_fit(
    result: Reconciliation, entitlement: Entitlement, catalogue: Catalogue, settings: Settings, now: datetime
) -> bool:
    """Adds a warning or an obstacle if a limit goes below its usage. Returns whether the change may be made."""
    name = result.name
    found = check_downgrade(entitlement, result.live, catalogue, settings, now)
    result.wants_footprint = found is None
    result.shortfalls = found or []
    known = [shortfall for shortfall in result.shortfalls if shortfall.used is not None]
    if unknown := [shortfall.limit for shortfall in result.shortfalls if shortfall.used is None]:
        result.warnings.append(f"{name} may not fit its new limits: the usage is unknown for {listing(unknown, 10)}.")
    footprint = result.live.footprint
    if footprint and footprint.unknown_usage_warning:
        result.warnings.append(f"{name}: {footprint.unknown_usage_warning}")
    refusing = refusing_shortfalls(result.shortfalls, entitlement, result.live, settings)
    reasons = "; ".join(shortfall.reason for shortfall in (refusing or known)[:_MAX_SHORTFALLS_SHOWN])
    if refusing:
        result.obstacles.append(Obstacle(Cause.BELOW_USAGE, f"{name} would be below its usage: {reasons}"))
    elif known:
        result.warnings.append(f"{name} would be below its usage: {reasons}. What runs stays, and no more is admitted.")
    return not refusing


def _add_removals(result: Reconciliation, entitlement: Entitlement, settings: Settings) -> None:
    """Removes the limits that no longer apply.

    Only three things remove an object: `subscription: none`, unlimited public IPs, and a project that is dropped from
    the entry. An S3 user is never removed, and only loses its quota.
    """
    name = result.name
    live = result.live
    lifted = []
    if entitlement.state is State.NONE:
        # The HRQ goes before its LimitRange, or pods that set no resources would be refused in between.
        lifted = [hrq_key(name), limit_range_key(name), eip_quota_key(name), s3_user_key(name, settings)]
    elif entitlement.public_ips is None:
        lifted = [eip_quota_key(name)]
    for key in lifted:
        existing = live.original(key)
        if not existing or not (is_ours(existing, settings.owner) or settings.takes_over(name)):
            continue
        has_s3_limit = dig(existing, "spec", "quotas", "maxSize") is not None
        if key.kind != kinds.S3_USER:
            _add_unless_forbidden(result, Change(Action.REMOVE, key, existing))
        elif has_s3_limit and not has_former_customers_s3_user(name, live, settings):
            _add_unless_forbidden(result, Change(Action.LIFT, key, existing))
    for key in map(project_quota_key, sorted(live.namespaces)):
        existing = None if key in result.objects else live.original(key)
        if existing and is_managed(key, existing, settings) and labels_of(existing).get(names.ORGANIZATION) == name:
            _add_unless_forbidden(result, Change(Action.REMOVE, key, existing))


def _add_unless_forbidden(result: Reconciliation, change: Change) -> None:
    if answer := result.restrictions.denied.get(change.key):
        result.obstacles.append(Obstacle(Cause.DENIED, f"{result.name} ({answer})"))
        result.blocked.append(change)
    elif obstacle := revocation(result, [change]):
        result.obstacles.append(obstacle)
        result.blocked.append(change)
    elif change.key.kind == kinds.LIMIT_RANGE and any(other.key.kind == kinds.HRQ for other in result.blocked):
        # The HRQ stays, and without the LimitRange it would refuse pods that set no resources.
        result.blocked.append(change)
    else:
        result.changes.append(change)


def _stray_copy_warnings(name: str, live: Live, settings: Settings) -> Iterator[str]:
    for namespace in sorted(live.namespaces - {name}):
        key = hrq_key(namespace)
        copy = live.original(key)
        if copy and is_ours(copy, settings.owner):
            yield stray_copy(key, copy)


def _malformed_object_warnings(live: Live) -> Iterator[str]:
    tenant_objects = ((workload.key, workload.manifest) for workload in (*live.workloads, *live.bucket_claims))
    for key, manifest in (*live.objects.items(), *tenant_objects):
        if problem := manifest["metadata"].get(DECODING_PROBLEM):
            yield f"{key} is malformed: {problem}. Until that is corrected, a run may misjudge who set its fields."


def stray_copy(key: ObjectKey, copy: Manifest) -> str:
    original = labels_of(copy).get(names.ORGANIZATION) or "an organization"
    return f"{key} is a copy of the quota of {original}, as a restored backup leaves. It is ignored; delete it."

"""`reconcile`, the one function that every command is a loop over."""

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
from kubedc_quota.quota.objects import DOUBT, is_ours
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.dates import as_in_force
from kubedc_quota.reconcile.downgrades import check_downgrade, refusing_shortfalls
from kubedc_quota.reconcile.in_force import plan_in_force, with_terms_noted
from kubedc_quota.reconcile.lapse import follow_state
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.newcomers import has_anothers_s3_user
from kubedc_quota.reconcile.object_storage import can_be_refused, kept_s3, with_s3_kept
from kubedc_quota.reconcile.objects import changes_to, is_managed, keep, want
from kubedc_quota.reconcile.restrictions import UNRESTRICTED, Freeze, Restrictions
from kubedc_quota.reconcile.result import Action, Cause, Change, Obstacle, Reconciliation
from kubedc_quota.reconcile.s3_keys import revocation
from kubedc_quota.reconcile.status import status_of
from kubedc_quota.reconcile.takeover import kept_limits, with_limits_kept

_ORDER = {action: position for position, action in enumerate(Action)}
_SHORTFALLS_NAMED = 10


def reconcile(
    entitlement: Entitlement,
    live: Live,
    catalogue: Catalogue,
    settings: Settings,
    now: datetime,
    restrictions: Restrictions = UNRESTRICTED,
) -> Reconciliation:
    """It believes only `live`, so doing its changes twice, or only half of them, does no harm."""
    name = entitlement.name
    entitlement = as_in_force(entitlement, live, catalogue, settings, now)
    entitlement = with_s3_kept(entitlement, s3 := kept_s3(entitlement, live, catalogue, settings))
    status = status_of(name, entitlement, live, settings, now)
    result = Reconciliation(name, entitlement, live, status=status, restrictions=restrictions)
    result.warnings += [*_restored_copies(name, live, settings), *_in_doubt(live), *_about_its_dates(entitlement, live)]
    _want_objects(result, entitlement, settings)

    hrq = live.original(hrq_key(name))
    if hrq and not is_ours(hrq, settings.owner) and not settings.takes_over(name):
        # Whoever writes its HRQ runs its lifecycle too, so its workloads and other objects are left alone as well.
        if entitlement.state is State.NONE:
            result.warnings.append(
                f"{name} has no subscription, but its quota is someone else's. To lift it, add {name} to takeOver."
            )
        return _left_alone(result, "its quota is someone else's", settings)
    if entitlement.hard and name in live.missing:
        # An S3 user outlives the namespace, and must still follow the subscription.
        following = [change for change in result.changes if change.existing]
        result.changes = following if has_left(result) else result.changes
        return _without_the_departed(_left_alone(result, "its namespace is missing", settings, but=following))
    _without_the_departed(result)
    if entitlement.plan and entitlement.plan.disabled and entitlement.state.paying and _joins(entitlement, live):
        result.warnings.append(f"{name} joins {entitlement.plan_id}, which is disabled. Check that this is meant.")
    if s3 and can_be_refused(entitlement, live, settings):
        result.obstacles.append(Obstacle(Cause.NO_OBJECT_STORAGE, f"{name} ({s3} to 0 on {entitlement.plan_id})"))
        return _left_alone(result, "its plan has no objectStorage", settings)
    if s3:
        result.warnings.append(
            f"{name} keeps its S3 limit of {s3}, as plans.{entitlement.plan_id} has no objectStorage. "
            "Set that, to 0 if it is to have no S3."
        )
    freeze = restrictions.freeze
    if result.doing(Action.WRITE) and not freeze and not _fits(result, entitlement, catalogue, settings, now):
        return _left_alone(result, "a limit would go below its usage", settings)

    _lift(result, entitlement, settings)
    follow_state(result, entitlement.state, settings)
    result.changes.sort(key=lambda change: _ORDER[change.action])
    return _frozen(result, freeze, settings) if freeze else result


def _want_objects(result: Reconciliation, entitlement: Entitlement, settings: Settings) -> None:
    name, is_newcomer = result.name, has_anothers_s3_user(result.name, result.live, settings)
    if not entitlement.plan and entitlement.hard:
        keep(result, [limit_range_key(name)], settings)  # An unknown plan has no LimitRange of its own.
    for desired in _desired(entitlement, result.live, settings):
        key = ObjectKey.of(desired)
        if is_newcomer and key.kind == kinds.S3_USER:
            keep(result, [key], settings)
            if entitlement.state.paying:
                result.obstacles.append(Obstacle(Cause.FORMER_CUSTOMER, name))
                result.blocked += changes_to(key, desired, result.live.original(key))
            continue
        is_noted = is_newcomer and key.kind == kinds.HRQ
        want(result, annotated(desired, {names.FORMER_S3_USER: "true"}) if is_noted else desired, settings)
        if kept := kept_limits(desired):
            limits = listing(f"{limit} {value}" for limit, value in kept.items())
            result.warnings.append(
                f"{key} keeps {limits}, which it already had and its plan does not name. "
                "Put that in the plan or, to lift it, delete the key from the object."
            )


def _frozen(result: Reconciliation, freeze: Freeze, settings: Settings) -> Reconciliation:
    _left_alone(result, freeze, settings)
    for had in result.restrictions.had:
        if any(changes_to(key := ObjectKey.of(had), had, result.live.original(key))):
            result.kept.discard(key)
            want(result, had, settings)
    return result


def _about_its_dates(entitlement: Entitlement, live: Live) -> Iterator[str]:
    name, since, hrq = (
        entitlement.name,
        entitlement.notes.get(names.SUSPENDED_SINCE),
        live.original(hrq_key(entitlement.name)),
    )
    if since and entitlement.grace_ends and not (hrq and annotations_of(hrq).get(names.SUSPENDED_SINCE) == since):
        stops = format_time(entitlement.grace_ends)
        yield f"{name} is suspended with no start time of its own, so its grace starts now. It is stopped at {stops}."
    if "ends_at" in entitlement.spent and entitlement.organization.subscription.can_end:
        yield f"{name} is {entitlement.state} and runs on, as its end date passed while it paid. Give it a new one."


def has_left(result: Reconciliation) -> bool:
    """A customer leaves by being canceled, and then having its namespaces deleted."""
    is_canceled = result.entitlement is not None and result.entitlement.state is State.CANCELED
    return is_canceled and result.name in result.live.missing


def _without_the_departed(result: Reconciliation) -> Reconciliation:
    """Nothing is amiss when a canceled organization's namespaces go."""
    if result.entitlement and result.entitlement.state is State.CANCELED:
        gone = {each for each in result.live.missing if f"{each}-".startswith(f"{result.name}-")}
        result.obstacles = [
            each for each in result.obstacles if each.cause is not Cause.NO_NAMESPACE or each.subject not in gone
        ]
        result.blocked = [each for each in result.blocked if each.key.namespace not in gone]
    return result


def _joins(entitlement: Entitlement, live: Live) -> bool:
    """A quota that is taken over may not say which plan it is for."""
    plan = plan_in_force(entitlement.name, live)
    return plan != entitlement.plan_id and (plan is not None or live.original(hrq_key(entitlement.name)) is None)


def leave_alone(name: str, live: Live, reason: str, settings: Settings, now: datetime) -> Reconciliation:
    """For an organization with no entitlement to go by. It never becomes unlimited, and never loses an object."""
    return _left_alone(
        Reconciliation(name, None, live, status=status_of(name, None, live, settings, now)), reason, settings
    )


def _desired(entitlement: Entitlement, live: Live, settings: Settings) -> Iterator[Manifest]:
    for each in organization_manifests(entitlement, settings):
        noted = with_terms_noted(each, entitlement) if each["kind"] == kinds.HRQ.name else each
        yield with_limits_kept(noted, live, entitlement, settings)


def _own_keys(name: str, settings: Settings) -> list[ObjectKey]:
    return [limit_range_key(name), hrq_key(name), s3_user_key(name, settings), eip_quota_key(name)]


def _left_alone(
    result: Reconciliation, reason: str, settings: Settings, but: list[Change] | None = None
) -> Reconciliation:
    going_on = but or []
    result.left_alone = reason
    result.blocked += [change for change in result.changes if change not in going_on]
    result.changes, result.objects, result.kept = going_on, {}, set()
    keep(result, [*_own_keys(result.name, settings), *map(project_quota_key, sorted(result.live.namespaces))], settings)
    for change in going_on:
        result.objects[change.key] = change.desired or {}
        result.kept.discard(change.key)
    return result


def _fits(
    result: Reconciliation, entitlement: Entitlement, catalogue: Catalogue, settings: Settings, now: datetime
) -> bool:
    """A file can be corrected first. With live annotations the payment provider has decided, so it only warns."""
    name, found = result.name, check_downgrade(entitlement, result.live, catalogue, settings, now)
    result.wants_footprint, result.shortfalls = found is None, found or []
    known = [each for each in result.shortfalls if each.used is not None]
    if unknown := [each.limit for each in result.shortfalls if each.used is None]:
        result.warnings.append(f"{name} may not fit its new limits: the usage is unknown for {listing(unknown, 10)}.")
    if footprint := result.live.footprint:
        result.warnings += [f"{name}: {footprint.blind_spot}"] if footprint.blind_spot else []
    refusing = refusing_shortfalls(result.shortfalls, entitlement, result.live, settings)
    named = "; ".join(each.reason for each in (refusing or known)[:_SHORTFALLS_NAMED])
    if refusing:
        result.obstacles.append(Obstacle(Cause.BELOW_USAGE, f"{name} would be below its usage: {named}"))
    elif known:
        result.warnings.append(f"{name} would be below its usage: {named}. What runs stays, and no more is admitted.")
    return not refusing


def _lift(result: Reconciliation, entitlement: Entitlement, settings: Settings) -> None:
    """Only `subscription: none`, an override, and a project that is dropped from its entry take an object away."""
    name, live = result.name, result.live
    # The HRQ goes before its LimitRange, or pods that set no resources would be refused in between.
    own = [hrq_key(name), limit_range_key(name), eip_quota_key(name), s3_user_key(name, settings)]
    for key in own if entitlement.state is State.NONE else [eip_quota_key(name)] * (entitlement.public_ips is None):
        if (existing := live.original(key)) and (is_ours(existing, settings.owner) or settings.takes_over(name)):
            if key.kind != kinds.S3_USER:
                _unless_denied(result, Change(Action.REMOVE, key, existing))
            elif dig(existing, "spec", "quotas", "maxSize") is not None and not has_anothers_s3_user(
                name, live, settings
            ):
                _unless_denied(result, Change(Action.LIFT, key, existing))
    for key in map(project_quota_key, sorted(live.namespaces)):
        existing = None if key in result.objects else live.original(key)
        if existing and is_managed(key, existing, settings) and labels_of(existing).get(names.ORGANIZATION) == name:
            _unless_denied(result, Change(Action.REMOVE, key, existing))


def _unless_denied(result: Reconciliation, change: Change) -> None:
    if answer := result.restrictions.denied.get(change.key):
        result.obstacles.append(Obstacle(Cause.DENIED, f"{result.name} ({answer})"))
        result.blocked.append(change)
    elif obstacle := revocation(result, [change]):
        result.obstacles.append(obstacle)
        result.blocked.append(change)
    elif change.key.kind == kinds.LIMIT_RANGE and any(each.key.kind == kinds.HRQ for each in result.blocked):
        result.blocked.append(change)
    else:
        result.changes.append(change)


def _restored_copies(name: str, live: Live, settings: Settings) -> Iterator[str]:
    for namespace in sorted(live.namespaces - {name}):
        if (copy := live.original(key := hrq_key(namespace))) and is_ours(copy, settings.owner):
            yield stray_copy(key, copy)


def _in_doubt(live: Live) -> Iterator[str]:
    tenants = ((each.key, each.manifest) for each in (*live.workloads, *live.bucket_claims))
    for key, manifest in (*live.objects.items(), *tenants):
        if doubt := manifest["metadata"].get(DOUBT):
            yield f"{key} is in doubt: {doubt}. Who set its fields may be misjudged until that is corrected."


def stray_copy(key: ObjectKey, copy: Manifest) -> str:
    original = labels_of(copy).get(names.ORGANIZATION) or "an organization"
    return f"{key} is a copy of the quota of {original}, as a restored backup leaves. It is ignored; delete it."

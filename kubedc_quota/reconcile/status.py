"""Checks that an organization's limits are really enforced, which an accepted write does not prove."""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import BUCKET_CLAIMS, EIPS, ZERO, Entitlement
from kubedc_quota.quota.gauges import full_limits
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.limits import PUBLIC_IPS
from kubedc_quota.quota.manifests import (
    eip_quota_key,
    hnc_quota_key,
    hrq_key,
    limit_range_key,
    project_quota_key,
    s3_user_key,
)
from kubedc_quota.quota.objects import has_current_status, is_inherited, quantities_at
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.quota_keys import blocks_hnc
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.bypasses import early_pods, other_limits, scoped_project_quotas
from kubedc_quota.reconcile.findings import Code, Finding, Severity
from kubedc_quota.reconcile.leftovers import leftovers
from kubedc_quota.reconcile.live import Live

CLAIMED_BUCKETS = "bucketClaims"

_PUBLISHED_WORDS = {PUBLIC_IPS: "public IPs", CLAIMED_BUCKETS: "bucket claims"}


class Enforcement(StrEnum):
    ENFORCED = "enforced"
    """Every limit that was sold is enforced."""
    PARTLY_ENFORCED = "partly-enforced"
    """Nothing is broken, but the cluster is not set up to enforce all that was sold."""
    NOT_ENFORCED = "not-enforced"
    """The HRQ exists, but some limit is not enforced in some namespace."""
    MISSING = "missing"
    """The organization should have an HRQ, and has none."""
    UNLIMITED = "unlimited"


@dataclass(frozen=True)
class Status:
    enforcement: Enforcement = Enforcement.UNLIMITED
    findings: tuple[Finding, ...] = ()
    only_published: tuple[str, ...] = ()
    """The limits that were sold, and that nothing enforces. They are not faults, because no run can change that."""

    @property
    def has_hrq(self) -> bool:
        return self.enforcement not in (Enforcement.MISSING, Enforcement.UNLIMITED)

    @property
    def only_published_text(self) -> str:
        return " or ".join(_PUBLISHED_WORDS.get(limit, limit) for limit in self.only_published)

    @property
    def faults(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.is_fault]

    def having(self, severity: Severity) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity is severity]


def status_of(name: str, entitlement: Entitlement | None, live: Live, settings: Settings, now: datetime) -> Status:
    """Checks the limits that the cluster has, whoever wrote them.

    A limit that differs from the plan's is not a finding, because `reconcile` plans a change for it.
    """
    hrq = live.original(hrq_key(name))
    findings = [*_project_quota_findings(live), *other_limits(name, live)]
    findings += scoped_project_quotas(entitlement, live) if entitlement else ()
    if hrq and labels_of(hrq).get(names.SUBSCRIPTION) not in (State.SUSPENDED, State.CANCELED):
        findings += early_pods(name, hrq, live)
    if hrq:
        findings += [
            *_hnc_findings(name, hrq, live),
            *_limit_range_findings(name, entitlement, live),
            *_outside_tree_findings(live),
        ]
    if hrq and entitlement and entitlement.plan:
        findings += _uncounted_key_findings(name, entitlement.plan.extra_quota.keys(), live)
    if hrq and entitlement and entitlement.state is not State.CANCELED:
        findings += (Finding(Code.PLAN_HAS_LOOPHOLE, hrq_key(name), loophole=text) for text in entitlement.loopholes)
    if entitlement and entitlement.state is State.CANCELED:
        findings += leftovers(name, live, settings, now)
    if entitlement is None or entitlement.hard:
        findings += _s3_user_findings(s3_user_key(name, settings), live)
    if not hrq:
        is_unlimited = entitlement and not entitlement.hard
        return Status(Enforcement.UNLIMITED if is_unlimited else Enforcement.MISSING, tuple(findings))
    only_published = tuple(_only_published(name, hrq, entitlement, live, settings))
    if any(finding.is_fault for finding in findings):
        enforcement = Enforcement.NOT_ENFORCED
    else:
        enforcement = Enforcement.PARTLY_ENFORCED if only_published else Enforcement.ENFORCED
    return Status(enforcement, tuple(findings), only_published)


def _only_published(
    name: str, hrq: Manifest, entitlement: Entitlement | None, live: Live, settings: Settings
) -> Iterator[str]:
    if entitlement:
        limits_addresses = entitlement.public_ips is not None
        limits_s3 = entitlement.object_storage is not None
    else:
        limits_addresses = eip_quota_key(name) in live.objects
        limits_s3 = dig(live.objects.get(s3_user_key(name, settings)), "spec", "quotas", "maxSize") is not None
    if limits_addresses and not settings.eip_webhook.enabled and not _allows_none(hrq, EIPS):
        yield PUBLIC_IPS
    if limits_s3 and settings.object_store.enabled and _claims_escape_s3_limit(hrq, settings):
        yield CLAIMED_BUCKETS
    if entitlement and entitlement.state.paying:
        yield from entitlement.unkeyed_gpu_fields


def _allows_none(hrq: Manifest, key: str) -> bool:
    return bool(dig(hrq, "spec", "hard", key) == "0")


def _claims_escape_s3_limit(hrq: Manifest, settings: Settings) -> bool:
    """Whether a bucket claim could store data beyond the S3 limit.

    A claim's bucket has its own S3 user. So the limit is enforced only if no claim can be created, and every existing
    claim is blocked.
    """
    if not _allows_none(hrq, BUCKET_CLAIMS):
        return True
    is_lapsed = labels_of(hrq).get(names.SUBSCRIPTION) in (State.SUSPENDED, State.CANCELED)
    if is_lapsed and (settings.object_store.block_claims or settings.object_store.is_measured):
        return False
    return bool(quantities_at(hrq, "status", "used").get(BUCKET_CLAIMS, ZERO).value)


def _hnc_findings(name: str, hrq: Manifest, live: Live) -> Iterator[Finding]:
    """HNC enforces an HRQ through a ResourceQuota in each namespace, which limits nothing until it has a status."""
    if not dig(hrq, "status", "hard"):
        yield Finding(Code.HRQ_HAS_NO_STATUS, hrq_key(name))
        return
    if not has_current_status(hrq):
        yield Finding(Code.HRQ_STATUS_IS_STALE, hrq_key(name))
    for namespace in sorted(live.namespaces):
        key = hnc_quota_key(namespace)
        quota = live.objects.get(key)
        if quota is None:
            if blocking := _keys_blocking_hnc(live, namespace):
                yield Finding(Code.HNC_QUOTA_KEPT_OUT, key, limits=blocking)
            else:
                yield Finding(Code.NAMESPACE_HAS_NO_QUOTA, key)
        elif not _has_hrq_limits(quota, hrq, or_tighter=namespace in live.under_other_quotas):
            yield Finding(Code.LIMITS_NOT_CARRIED, key)
        elif not has_current_status(quota):
            yield Finding(Code.QUOTA_STATUS_IS_STALE, key)


def _uncounted_key_findings(name: str, keys: Set[str], live: Live) -> Iterator[Finding]:
    """Finds extra keys that the cluster does not count. Only the cluster can tell a misspelt custom resource."""
    quota = live.objects.get(hnc_quota_key(name))
    if keys and quota and has_current_status(quota):
        hard, used = (quantities_at(quota, "status", side) for side in ("hard", "used"))
        if uncounted := (keys & hard.keys()) - used.keys():
            yield Finding(Code.PLAN_LIMIT_NOT_COUNTED, hrq_key(name), limits=uncounted)


def _outside_tree_findings(live: Live) -> Iterator[Finding]:
    for namespace in sorted(live.outside):
        yield Finding(Code.PROJECT_OUTSIDE_TREE, ObjectKey(kinds.NAMESPACE, "", namespace))


def _keys_blocking_hnc(live: Live, namespace: str) -> set[str]:
    hard = quantities_at(live.objects.get(project_quota_key(namespace)), "spec", "hard")
    return {key for key, limit in hard.items() if blocks_hnc(key, limit)}


def _has_hrq_limits(quota: Manifest, hrq: Manifest, *, or_tighter: bool) -> bool:
    if dig(quota, "spec", "hard") == dig(hrq, "spec", "hard"):
        return True
    carried, limits = (quantities_at(manifest, "spec", "hard") for manifest in (quota, hrq))
    if or_tighter:
        return all(key in carried and carried[key] <= limit for key, limit in limits.items())
    return carried == limits


def _limit_range_findings(name: str, entitlement: Entitlement | None, live: Live) -> Iterator[Finding]:
    source = live.objects.get(limit_range_key(name))
    if not source and not (entitlement and entitlement.plan):
        return
    for namespace in sorted(live.namespaces):
        key = limit_range_key(namespace)
        copy = live.objects.get(key)
        if copy is None:
            yield Finding(Code.LIMIT_RANGE_NOT_COPIED if source else Code.LIMIT_RANGE_IS_MISSING, key)
        elif namespace != name and not is_inherited(copy):
            yield Finding(Code.PROJECT_HAS_OWN_LIMIT_RANGE, key)
        elif source and copy.get("spec") != source.get("spec"):
            yield Finding(Code.LIMIT_RANGE_IS_STALE, key)


def _project_quota_findings(live: Live) -> Iterator[Finding]:
    """A tenant may set its own project quotas, so these findings never fail a run."""
    for namespace in sorted(live.namespaces):
        key = project_quota_key(namespace)
        quota = live.objects.get(key)
        if quota is None:
            continue
        if blocking := _keys_blocking_hnc(live, namespace):
            yield Finding(Code.PROJECT_QUOTA_BLOCKS_HNC, key, limits=blocking)
        if not has_current_status(quota):
            continue
        hard = quantities_at(quota, "spec", "hard")
        used = quantities_at(quota, "status", "used")
        if uncounted := hard.keys() - used.keys():
            yield Finding(Code.PROJECT_LIMIT_NOT_COUNTED, key, limits=uncounted)
        if full := full_limits(quota):
            yield Finding(Code.PROJECT_QUOTA_IS_FULL, key, usage=full)


def can_lift_its_quota(user: Manifest) -> bool:
    """Whether the S3 user has capabilities, which are an administrator's rights over the whole store."""
    return any((dig(user, "spec", "capabilities") or {}).values())


def _s3_user_findings(key: ObjectKey, live: Live) -> Iterator[Finding]:
    user = live.objects.get(key)
    if user is None:
        return
    if can_lift_its_quota(user):
        yield Finding(Code.S3_USER_HAS_CAPABILITIES, key)
    phase = dig(user, "status", "phase")
    observed_generation = dig(user, "status", "observedGeneration")
    if phase in ("ReconcileFailed", "Failure"):
        yield Finding(Code.S3_USER_FAILED, key, phase=phase)
    elif phase != "Ready" or observed_generation not in (None, user["metadata"].get("generation")):
        yield Finding(Code.S3_USER_IS_PENDING, key)

"""An organization's buckets: those of its own user, and those that its claims made."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from http import HTTPStatus

from kubedc_quota.cluster.client import Cluster, ClusterError, NotInstalledError, Query, concurrently
from kubedc_quota.cluster.gateway import Bucket, GatewayError, buckets_of_user, count_keys, may_set_quotas, read_buckets
from kubedc_quota.cluster.workloads import WorkloadIndex
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.bucket_claims import BucketClaim, ClaimedBucket

REPORT_SECONDS = 20
RUN_SECONDS = 5
"""A run, or a tenant at the API, goes on without the answer after this long."""


def storage_or_trouble(
    cluster: Cluster, settings: Settings, namespaces: Mapping[str, Collection[str]], seconds: float = REPORT_SECONDS
) -> tuple[dict[str, Quantity], str]:
    """By organization, given the namespaces of each; or nothing, and why. Without `adminUrl`, neither."""
    if not (namespaces and settings.object_store.is_measured):
        return {}, ""
    try:
        return _storage(cluster, read_buckets(settings.object_store.admin_url, seconds), namespaces), ""
    except GatewayError as error:
        return {}, str(error)


def buckets_of(claims: Collection[BucketClaim], settings: Settings) -> tuple[dict[ObjectKey, ClaimedBucket], str]:
    """By claim; or nothing, and why."""
    if not (claims and settings.object_store.is_measured):
        return {}, ""
    url, users = settings.object_store.admin_url, {each.user: each.key for each in claims}
    try:
        replies = concurrently(lambda user: buckets_of_user(url, user, RUN_SECONDS), users)
        found = [bucket for reply in replies for bucket in reply if bucket.owner in users]
        writable = bool(found) and may_set_quotas(url, RUN_SECONDS)
    except GatewayError as error:
        return {}, str(error)
    return {
        users[each.owner]: ClaimedBucket(each.name, each.owner, each.is_blocked, writable and each.quota is None)
        for each in found
    }, ""


def keys_of(users: Collection[str], settings: Settings) -> dict[str, int | None]:
    """How many keys each S3 user has, where the gateway says."""
    if not settings.object_store.is_measured:
        return {}
    counts = concurrently(lambda user: count_keys(settings.object_store.admin_url, user, RUN_SECONDS), users)
    return dict(zip(users, counts, strict=True))


def mark_blocked_buckets(index: WorkloadIndex, settings: Settings) -> None:
    """Finds a block that no S3 user has the mark of, as an earlier release may have left."""
    with suppress(GatewayError):
        is_asked = index.claims and settings.object_store.is_measured
        for each in read_buckets(settings.object_store.admin_url, RUN_SECONDS) if is_asked else ():
            if each.is_blocked and each.owner in index.claims:
                index.mark(ObjectKey(kinds.BUCKET, index.claims[each.owner], each.name))


def blocks_by_namespace(cluster: Cluster, settings: Settings) -> dict[str, set[bool]]:
    """For each namespace with claims, whether each of their buckets is blocked."""
    users = {(claim := BucketClaim(kinds.BUCKET_CLAIM, each)).user: claim.key for each in _claims(cluster, [""])}
    found = defaultdict(set)
    for each in read_buckets(settings.object_store.admin_url, REPORT_SECONDS):
        if (key := users.get(each.owner)) and key.name not in names.PLATFORM_CLAIMS:
            found[key.namespace].add(each.is_blocked)
    return found


def over_storage(name: str, used: Quantity | None, entitlement: Entitlement | None) -> str:
    """The gateway limits each user by itself, so claims can take an organization past its plan."""
    allowed = entitlement.object_storage if entitlement and entitlement.state.paying else None
    if used is None or allowed is None or used <= allowed:
        return ""
    return f"{name} stores {used.readable} in its buckets together, and its plan allows {allowed}."


def _storage(cluster: Cluster, buckets: list[Bucket], namespaces: Mapping[str, Collection[str]]) -> dict[str, Quantity]:
    by_name, by_owner = {each.name: each for each in buckets}, defaultdict(set)
    for each in buckets:
        by_owner[each.owner].add(each)
    claimed: defaultdict[str, set[Bucket]] = defaultdict(set)
    for claim in _claims(cluster, next(iter(namespaces.values())) if len(namespaces) == 1 else [""]):
        namespace = claim["metadata"]["namespace"]
        claimed[namespace] |= by_owner[BucketClaim(kinds.BUCKET_CLAIM, claim).user]
        bucket = by_name.get(str(dig(claim, "spec", "bucketName")))
        if bucket and dig(claim, "status", "phase") not in ("Pending", "Failed"):
            claimed[namespace].add(bucket)
    return {
        name: Quantity.of(sum(each.size for each in by_owner[name].union(*map(claimed.__getitem__, own))), binary=True)
        for name, own in namespaces.items()
    }


def _claims(cluster: Cluster, scopes: Collection[str]) -> list[Manifest]:
    try:
        lists = concurrently(lambda scope: list(cluster.list(Query(kinds.BUCKET_CLAIM, scope))), scopes)
    except NotInstalledError:
        return []
    except ClusterError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        raise GatewayError(f"S3 use is unknown: it takes the right to list {kinds.BUCKET_CLAIM.resource}.") from None
    return [claim for found in lists for claim in found]

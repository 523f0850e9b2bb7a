"""An organization's buckets: the buckets of its own S3 user, and the buckets that its ObjectBucketClaims made."""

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
"""How long a run, or a tenant's request to the API, waits for the gateway before going on without its answer."""


def storage_or_trouble(
    cluster: Cluster, settings: Settings, namespaces: Mapping[str, Collection[str]], seconds: float = REPORT_SECONDS
) -> tuple[dict[str, Quantity], str]:
    """Each organization's S3 usage, and an error message. `namespaces` lists each organization's namespaces.

    If the usage cannot be read, the result is empty and the message says why. Without `adminUrl`, both are empty.
    """
    if not (namespaces and settings.object_store.is_measured):
        return {}, ""
    try:
        return _storage(cluster, read_buckets(settings.object_store.admin_url, seconds), namespaces), ""
    except GatewayError as error:
        return {}, str(error)


def buckets_of(claims: Collection[BucketClaim], settings: Settings) -> tuple[dict[ObjectKey, ClaimedBucket], str]:
    """Each claim's bucket, and an error message. If the gateway fails, there is only the message."""
    if not (claims and settings.object_store.is_measured):
        return {}, ""
    url, users = settings.object_store.admin_url, {claim.user: claim.key for claim in claims}
    try:
        replies = concurrently(lambda user: buckets_of_user(url, user, RUN_SECONDS), users)
        found = [bucket for reply in replies for bucket in reply if bucket.owner in users]
        writable = bool(found) and may_set_quotas(url, RUN_SECONDS)
    except GatewayError as error:
        return {}, str(error)
    return {
        users[bucket.owner]: ClaimedBucket(
            bucket.name, bucket.owner, bucket.is_blocked, writable and bucket.quota is None
        )
        for bucket in found
    }, ""


def keys_of(users: Collection[str], settings: Settings) -> dict[str, int | None]:
    """How many keys each S3 user has. A count is None if the gateway does not give it."""
    if not settings.object_store.is_measured:
        return {}
    counts = concurrently(lambda user: count_keys(settings.object_store.admin_url, user, RUN_SECONDS), users)
    return dict(zip(users, counts, strict=True))


def mark_blocked_buckets(index: WorkloadIndex, settings: Settings) -> None:
    """Marks every blocked bucket in the index. This also finds a block that no S3 user's annotations mention."""
    if not (index.claims and settings.object_store.is_measured):
        return
    with suppress(GatewayError):
        for bucket in read_buckets(settings.object_store.admin_url, RUN_SECONDS):
            if bucket.is_blocked and bucket.owner in index.claims:
                index.mark(ObjectKey(kinds.BUCKET, index.claims[bucket.owner], bucket.name))


def blocks_by_namespace(cluster: Cluster, settings: Settings) -> dict[str, set[bool]]:
    """For each namespace with claims, a set with True if a claimed bucket is blocked, and False if one is not."""
    claims = [BucketClaim(kinds.BUCKET_CLAIM, manifest) for manifest in _claims(cluster, [""])]
    users = {claim.user: claim.key for claim in claims}
    found = defaultdict(set)
    for bucket in read_buckets(settings.object_store.admin_url, REPORT_SECONDS):
        if (key := users.get(bucket.owner)) and key.name not in names.PLATFORM_CLAIMS:
            found[key.namespace].add(bucket.is_blocked)
    return found


def over_storage(name: str, used: Quantity | None, entitlement: Entitlement | None) -> str:
    """A warning if the organization stores more than its plan allows, or else "".

    The gateway limits each S3 user separately, and each claim has its own user, so their total can pass the plan.
    """
    allowed = entitlement.object_storage if entitlement and entitlement.state.paying else None
    if used is None or allowed is None or used <= allowed:
        return ""
    return f"{name} stores {used.readable} in its buckets together, and its plan allows {allowed}."


def _storage(cluster: Cluster, buckets: list[Bucket], namespaces: Mapping[str, Collection[str]]) -> dict[str, Quantity]:
    by_name, by_owner = {bucket.name: bucket for bucket in buckets}, defaultdict(set)
    for bucket in buckets:
        by_owner[bucket.owner].add(bucket)
    claimed: defaultdict[str, set[Bucket]] = defaultdict(set)
    for claim in _claims(cluster, next(iter(namespaces.values())) if len(namespaces) == 1 else [""]):
        namespace = claim["metadata"]["namespace"]
        claimed[namespace] |= by_owner[BucketClaim(kinds.BUCKET_CLAIM, claim).user]
        named_bucket = by_name.get(str(dig(claim, "spec", "bucketName")))
        if named_bucket and dig(claim, "status", "phase") not in ("Pending", "Failed"):
            claimed[namespace].add(named_bucket)
    used = {}
    for name, own_namespaces in namespaces.items():
        own_buckets = by_owner[name].union(*(claimed[namespace] for namespace in own_namespaces))
        used[name] = Quantity.of(sum(bucket.size for bucket in own_buckets), binary=True)
    return used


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

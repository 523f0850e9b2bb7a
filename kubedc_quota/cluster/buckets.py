"""How much S3 each organization uses: the buckets of its own user, and those that its claims made."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from http import HTTPStatus

from kubedc_quota.cluster.client import Cluster, ClusterError, NotInstalledError, Query, concurrently
from kubedc_quota.cluster.gateway import Bucket, GatewayError, read_buckets
from kubedc_quota.quota import kinds
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Manifest, dig
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings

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
        namespace, name, uid = (claim["metadata"].get(key) for key in ("namespace", "name", "uid"))
        # Rook names the user after the claim, which holds even if the tenant edits bucketName.
        claimed[namespace] |= by_owner[f"obc-{namespace}-{name}-{uid}"]
        bucket = by_name.get(dig(claim, "spec", "bucketName"))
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

"""Blocks and unblocks uploads to the buckets of an organization's claims, and warns where that is not possible."""

from collections.abc import Iterator

from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of
from kubedc_quota.quota.manifests import s3_user_key
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.bucket_claims import ClaimedBucket
from kubedc_quota.reconcile.result import Action, Change, Reconciliation, key_as_json
from kubedc_quota.reconcile.workloads import Switch


def has_blocked_buckets(user: Manifest | None) -> bool:
    return user is not None and names.BLOCKED_BUCKETS in annotations_of(user)


def blocking(result: Reconciliation, state: State, settings: Settings) -> Iterator[Change]:
    live = result.live
    still_open = []
    blocks_at_gateway = any(bucket.is_blocked for bucket in live.buckets.values())
    for claim in live.bucket_claims:
        bucket = live.buckets.get(claim.key)
        switch = claim.stopping()
        if not switch or (bucket and bucket.is_blocked):
            continue
        if bucket and bucket.can_be_blocked:
            blocks_at_gateway = True
            yield _at_gateway(Action.BLOCK, claim.key, bucket, settings)
        elif settings.object_store.block_claims:
            yield Change(Action.BLOCK, claim.key, claim.manifest, switch=switch)
        else:
            still_open.append(f"{claim.key.namespace}/{claim.key.name}")
    user = s3_user_key(result.name, settings)
    if blocks_at_gateway and user in result.objects and not has_blocked_buckets(live.original(user)):
        yield Change.noting(Action.MARK, result.name, user=key_as_json(user))
    if still_open:
        fix = live.gateway_trouble or (
            "To block them, set objectStore.adminUrl and use keys with buckets=write. "
            "A bucket with its own quota cannot be blocked that way."
        )
        result.warnings.append(
            f"{result.name} is {state}, but these bucket claims still take uploads: {listing(still_open)}. {fix}"
        )


def unblocking(result: Reconciliation, settings: Settings) -> Iterator[Change]:
    live = result.live
    user = s3_user_key(result.name, settings)
    store = settings.object_store
    owners = [claim.user for claim in live.bucket_claims if claim.key.name not in names.PLATFORM_CLAIMS]
    is_marked = has_blocked_buckets(live.original(user)) and live.has_workloads
    if is_marked and owners and not store.is_measured:
        result.warnings.append(f"{result.name} has buckets that are still blocked. Set objectStore.adminUrl again.")
    elif is_marked and kinds.BUCKET_CLAIM not in live.unread:
        # This step asks the gateway again, so every run fails until the gateway answers.
        yield Change.noting(
            Action.UNBLOCK, result.name, user=key_as_json(user), adminUrl=store.admin_url, owners=owners
        )
    if live.gateway_trouble and owners:
        result.warnings.append(f"{result.name} may have buckets that are still blocked. {live.gateway_trouble}")
    for claim, bucket in live.buckets.items():
        if bucket.is_blocked:
            yield _at_gateway(Action.RESTORE, claim, bucket, settings)


def _at_gateway(action: Action, claim: ObjectKey, bucket: ClaimedBucket, settings: Settings) -> Change:
    existing = {"metadata": {}, "gateway": {"adminUrl": settings.object_store.admin_url, "owner": bucket.owner}}
    switch = Switch("blocked", bucket.is_blocked, action is Action.BLOCK, {})
    return Change(action, ObjectKey(kinds.BUCKET, claim.namespace, bucket.name), existing, switch=switch)

"""A customer's S3 user outlives its namespace. Whoever takes the name later must not get its keys and buckets."""

from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import annotations_of, dig
from kubedc_quota.quota.manifests import hrq_key, s3_user_key
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.quota.quantity import same_quantity
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.live import Live


def has_anothers_s3_user(name: str, live: Live, settings: Settings) -> bool:
    """Whether the user is blocked, is older than the namespace, and was there before the namespace's quota.

    The newcomer's HRQ notes that, for later runs. A backup that is restored brings an HRQ with no such note.
    """
    user, hrq = live.original(s3_user_key(name, settings)), live.original(hrq_key(name))
    if user is None or (hrq is not None and names.FORMER_S3_USER not in annotations_of(hrq)):
        return False
    is_blocked = is_ours(user, settings.owner) and same_quantity(dig(user, "spec", "quotas", "maxSize"), "0")
    is_older = (user["metadata"].get("creationTimestamp") or "") < live.created.get(name, "")
    return is_blocked and is_older and not settings.takes_over(name)

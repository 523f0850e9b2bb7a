"""Keeps a new customer from getting the S3 keys and buckets of a former customer with the same name.

An S3 user is in Rook's namespace, so it remains when the organization's namespace is deleted.
"""

from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import annotations_of, dig
from kubedc_quota.quota.manifests import hrq_key, s3_user_key
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.quota.quantity import same_quantity
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.live import Live


def has_former_customers_s3_user(name: str, live: Live, settings: Settings) -> bool:
    """Whether the S3 user is blocked, is older than the namespace, and existed before the namespace had an HRQ.

    The new customer's HRQ gets an annotation that records this for later runs. An HRQ without the annotation, such as
    one that was restored from a backup, means that the customer is the same.
    """
    user = live.original(s3_user_key(name, settings))
    hrq = live.original(hrq_key(name))
    if user is None or (hrq is not None and names.FORMER_S3_USER not in annotations_of(hrq)):
        return False
    is_blocked = is_ours(user, settings.owner) and same_quantity(dig(user, "spec", "quotas", "maxSize"), "0")
    is_older = (user["metadata"].get("creationTimestamp") or "") < live.created.get(name, "")
    return is_blocked and is_older and not settings.takes_over(name)

"""What the cluster holds of one organization."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from kubedc_quota.quota.fit import Footprint
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey
from kubedc_quota.quota.objects import is_inherited
from kubedc_quota.reconcile.bucket_claims import BucketClaim, ClaimedBucket
from kubedc_quota.reconcile.workloads import Workload


@dataclass(frozen=True)
class Live:
    namespaces: set[str] = field(default_factory=set)
    """Its own and its projects', by HNC's tree. One that is being deleted is left out."""
    objects: dict[ObjectKey, Manifest] = field(default_factory=dict)
    """Its S3 user, its public-IP limit, and each quota and LimitRange in those namespaces, whoever made it."""
    workloads: list[Workload] = field(default_factory=list)
    bucket_claims: list[BucketClaim] = field(default_factory=list)
    """Both are read only where a decision needs them. See `workloads_needed`."""
    has_workloads: bool = False
    """Whether they have been."""
    unread: frozenset[Kind] = frozenset()
    """The kinds among them that could not be listed."""
    is_marked: bool = False
    """Whether some workload may bear our marks, or some bucket our block."""
    buckets: Mapping[ObjectKey, ClaimedBucket] = field(default_factory=dict)
    """By claim, where the gateway was asked."""
    gateway_trouble: str = ""
    s3_keys: int | None = None
    """How many keys its S3 user has, where the gateway was asked and said."""
    missing: set[str] = field(default_factory=set)
    """Namespaces that its objects need, and that do not exist or are being deleted."""
    outside: set[str] = field(default_factory=set)
    """Namespaces that its entry or a Project object names, and that exist, but not in its tree."""
    created: Mapping[str, str] = field(default_factory=dict)
    """When each of its namespaces was made."""
    orphans: dict[str, str] = field(default_factory=dict)
    """Only for the shared objects: each project whose organization's namespace is gone, and that organization."""
    under_other_quotas: set[str] = field(default_factory=set)
    """Namespaces that a further HRQ may limit, so that HNC's quota there can be tighter than the plan."""
    footprint: Footprint | None = None
    """Pods, claims and addresses are read only where a reconciliation asks for them."""
    quota_was_raised: bool = False
    """Whether an earlier turn raised its HRQ, and has yet to wake the controllers that it had refused."""

    def original(self, key: ObjectKey) -> Manifest | None:
        """The object, unless it is only HNC's copy of another."""
        found = self.objects.get(key)
        return None if found is None or is_inherited(found) else found

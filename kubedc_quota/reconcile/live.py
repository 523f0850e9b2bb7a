"""One organization's objects, as they were read from the cluster."""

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
    """The organization's namespace and its projects' namespaces in HNC's tree, except any that are being deleted."""
    objects: dict[ObjectKey, Manifest] = field(default_factory=dict)
    """The S3 user, the public-IP limit, and each quota and LimitRange in those namespaces, whoever created them."""
    workloads: list[Workload] = field(default_factory=list)
    bucket_claims: list[BucketClaim] = field(default_factory=list)
    """Workloads and bucket claims are read only if a decision needs them. See `workloads_needed`."""
    has_workloads: bool = False
    """Whether the workloads and bucket claims have been read."""
    unread: frozenset[Kind] = frozenset()
    """The kinds of workload or bucket claim that could not be listed."""
    is_marked: bool = False
    """Whether a workload may have our annotations, or a bucket may be blocked by us."""
    buckets: Mapping[ObjectKey, ClaimedBucket] = field(default_factory=dict)
    """Each claim's bucket, if the gateway was asked."""
    gateway_trouble: str = ""
    s3_keys: int | None = None
    """How many keys the S3 user has. None unless the gateway was asked and answered."""
    missing: set[str] = field(default_factory=set)
    """Namespaces that the organization's objects need, and that do not exist or are being deleted."""
    outside: set[str] = field(default_factory=set)
    """Namespaces that the entry or a Project object names, and that exist outside the organization's tree."""
    created: Mapping[str, str] = field(default_factory=dict)
    """The `creationTimestamp` of each of `namespaces`."""
    orphans: dict[str, str] = field(default_factory=dict)
    """Only for the shared objects: each project whose organization's namespace is gone, and the organization's name."""
    under_other_quotas: set[str] = field(default_factory=set)
    """Namespaces that another HRQ may also limit, so that HNC's quota there can be tighter than the plan."""
    footprint: Footprint | None = None
    """Pods, volume claims and addresses. They are read only if a reconciliation asks for them."""
    quota_was_raised: bool = False
    """Whether `watch` has raised the HRQ, and has not yet woken the controllers whose pods were refused."""

    def original(self, key: ObjectKey) -> Manifest | None:
        """The object, unless it is only HNC's copy of another."""
        found = self.objects.get(key)
        return None if found is None or is_inherited(found) else found

"""Which organizations a change in the cluster is about, and how urgent it is."""

from itertools import accumulate

from kubedc_quota.cluster.inventory import Inventory
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of, labels_of
from kubedc_quota.quota.manifests import catalogue_key, hrq_key
from kubedc_quota.quota.objects import is_inherited
from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.sources.annotations import subscription_annotations
from kubedc_quota.watch.queue import Priority

_PAYING = {state.value for state in State if state.paying}


def concerned(key: ObjectKey, before: Manifest | None, after: Manifest | None, inventory: Inventory) -> set[str]:
    """The names of the organizations that this object may belong to. A wrong name only costs a check."""
    if key.kind == kinds.NAMESPACE:
        labels = (label for version in (before, after) if version for label in labels_of(version))
        ancestors = {
            label.removesuffix(names.HNC_TREE_SUFFIX) for label in labels if label.endswith(names.HNC_TREE_SUFFIX)
        }
        # A file may list the namespace as a project before HNC has it in the tree, so add each prefix of its name.
        return ancestors | set(accumulate(key.name.split("-"), "{}-{}".format))
    if key.kind == kinds.S3_USER:
        return {key.name}
    if not key.namespace or key == catalogue_key(inventory.settings):
        return {SHARED}
    return {key.namespace, *inventory.namespaces.lineage(key.namespace)}


def may_need_a_write(key: ObjectKey, before: Manifest | None, after: Manifest | None) -> bool:
    """False if only the status changed, as with usage, or if the object is one that HNC makes from ours."""
    if key.name == names.HNC_QUOTA or all(is_inherited(version) for version in (before, after) if version):
        return False
    return before is None or after is None or _without_status(before) != _without_status(after)


def changes_subscription(key: ObjectKey, before: Manifest | None, after: Manifest | None) -> bool:
    if key.kind != kinds.ORGANIZATION or key.name != key.namespace:
        return False
    old, new = (subscription_annotations(annotations_of(version) if version else {}) for version in (before, after))
    return old != new


def is_lapsed(namespace: str, inventory: Inventory) -> bool:
    """Whether the namespace is under a lapsed organization. Only there do a tenant's changes to workloads matter."""
    quotas = filter(None, (inventory.get(hrq_key(ancestor)) for ancestor in inventory.namespaces.lineage(namespace)))
    return any(labels_of(hrq).get(names.SUBSCRIPTION, "active") not in _PAYING for hrq in quotas)


def priority_of(name: str, subscription: str, inventory: Inventory, otherwise: Priority) -> Priority:
    """A lapsed customer who has paid comes first. So does a new subscriber, unless it is part of bulk work."""
    hrq = inventory.get(hrq_key(name))
    waits = labels_of(hrq).get(names.SUBSCRIPTION, "active") not in _PAYING if hrq else otherwise is Priority.SINGLE
    return Priority.PAYMENT if waits and subscription.strip() in _PAYING else otherwise


def _without_status(manifest: Manifest) -> tuple[object, ...]:
    metadata = [manifest["metadata"].get(key) for key in ("labels", "annotations", "deletionTimestamp")]
    return (*metadata, *(manifest.get(key) for key in ("spec", "data", "binaryData", "webhooks")))

"""Which organizations a change in the cluster is about, and how urgent it is."""

from itertools import accumulate

from kubedc_quota.cluster.inventory import Inventory
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, labels_of
from kubedc_quota.quota.manifests import catalogue_key, hrq_key
from kubedc_quota.quota.objects import is_inherited
from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.watch.queue import Priority

_PAYING = {state.value for state in State if state.paying}


def concerned(key: ObjectKey, before: Manifest | None, after: Manifest | None, inventory: Inventory) -> set[str]:
    """The names that may be an organization's. One too many only costs a look."""
    if key.kind == kinds.NAMESPACE:
        labels = (label for each in (before, after) if each for label in labels_of(each))
        ancestors = {
            label.removesuffix(names.HNC_TREE_SUFFIX) for label in labels if label.endswith(names.HNC_TREE_SUFFIX)
        }
        # A file may list it as a project before it is in the tree.
        return ancestors | set(accumulate(key.name.split("-"), "{}-{}".format))
    if key.kind == kinds.S3_USER:
        return {key.name}
    if not key.namespace or key == catalogue_key(inventory.settings):
        return {SHARED}
    return {key.namespace, *inventory.namespaces.lineage(key.namespace)}


def may_need_a_write(key: ObjectKey, before: Manifest | None, after: Manifest | None) -> bool:
    """False for usage, and for what HNC makes of our objects."""
    if key.name == names.HNC_QUOTA or all(is_inherited(each) for each in (before, after) if each):
        return False
    return before is None or after is None or _essence(before) != _essence(after)


def is_lapsed(namespace: str, inventory: Inventory) -> bool:
    """Only there does it matter what a tenant does to its workloads."""
    quotas = filter(None, (inventory.get(hrq_key(each)) for each in inventory.namespaces.lineage(namespace)))
    return any(labels_of(each).get(names.SUBSCRIPTION, "active") not in _PAYING for each in quotas)


def priority_of(name: str, subscription: str, inventory: Inventory, otherwise: Priority) -> Priority:
    """Someone who has paid is waiting. So is a new subscriber, unless a whole fleet is new."""
    hrq = inventory.get(hrq_key(name))
    waits = labels_of(hrq).get(names.SUBSCRIPTION, "active") not in _PAYING if hrq else otherwise is Priority.SINGLE
    return Priority.PAYMENT if waits and subscription.strip() in _PAYING else otherwise


def _essence(manifest: Manifest) -> tuple[object, ...]:
    metadata = [manifest["metadata"].get(key) for key in ("labels", "annotations", "deletionTimestamp")]
    return (*metadata, *(manifest.get(key) for key in ("spec", "data", "binaryData", "webhooks")))

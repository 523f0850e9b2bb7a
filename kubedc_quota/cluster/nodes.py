"""Each node's allocatable resources, and whether the node takes tenants' pods."""

from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster, Query
from kubedc_quota.quota.kinds import Kind, Manifest, dig
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.quantity import Quantity

NODE = Kind("v1", "Node", "nodes")

# Kubernetes itself adds and removes the taints with this prefix, to reflect a node's conditions.
_CONDITION_TAINTS = "node.kubernetes.io/"


class Node(NamedTuple):
    name: str
    allocatable: dict[str, Quantity]
    unavailable: str | None = None
    """Why the node takes no tenant's pods, or None if it takes them."""


def read_nodes(cluster: Cluster) -> list[Node]:
    return [node_of(manifest) for manifest in cluster.list(Query(NODE))]


def node_of(manifest: Manifest) -> Node:
    return Node(manifest["metadata"]["name"], quantities_at(manifest, "status", "allocatable"), _unavailable(manifest))


def _unavailable(node: Manifest) -> str | None:
    if dig(node, "spec", "unschedulable"):
        return "cordoned"
    conditions = dig(node, "status", "conditions") or ()
    if any(condition["type"] == "Ready" and condition["status"] != "True" for condition in conditions):
        return "not ready"
    for taint in dig(node, "spec", "taints") or ():
        if taint["effect"] != "PreferNoSchedule" and not taint["key"].startswith(_CONDITION_TAINTS):
            return f"tainted {taint['key']}"
    return None

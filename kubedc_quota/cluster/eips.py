"""Counts public IPs. Every project also has a private EIp, so not every EIp counts."""

from collections import Counter
from collections.abc import Iterable

from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.namespaces import Namespaces, namespaces_under
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig


def is_public(eip: Manifest) -> bool:
    """An EIp with no type counts as public, because it gets the platform's default type, which may be public.

    The exception is an untyped EIp with a `childRef`, which has no address of its own.
    """
    network_type = dig(eip, "spec", "externalNetworkType")
    if network_type:
        return bool(network_type == "public")
    return bool(eip) and not dig(eip, "spec", "childRef")


def namespaces_of(cluster: Cluster, organization: str) -> list[str]:
    """The organization's own namespace, even before HNC has labelled it, and the namespaces of its projects."""
    below = (namespace["metadata"]["name"] for namespace in cluster.list(namespaces_under(organization)))
    return sorted({organization, *below})


def public_eips_in(cluster: Cluster, namespaces: Iterable[str]) -> list[ObjectKey]:
    """Makes one LIST per namespace; "" means all namespaces. Raises NotInstalledError without Kube-DC's CRD."""

    def read(namespace: str) -> list[ObjectKey]:
        return [ObjectKey.of(eip, kinds.EIP) for eip in cluster.list(Query(kinds.EIP, namespace)) if is_public(eip)]

    return [key for found in concurrently(read, namespaces) for key in found]


def public_eips_of(cluster: Cluster, organization: str) -> list[ObjectKey]:
    """The number of requests grows with the organization's projects, and not with the fleet."""
    return public_eips_in(cluster, namespaces_of(cluster, organization))


def count_public_eips(cluster: Cluster, namespaces: Namespaces) -> Counter[str]:
    """How many public EIps are in or under each namespace of the cluster."""
    return Counter(name for key in public_eips_in(cluster, [""]) for name in namespaces.lineage(key.namespace))

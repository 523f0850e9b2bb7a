"""What each unfinished pod asks for, in the terms that a LimitRange judges."""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster, Query
from kubedc_quota.cluster.snapshot import quantities_at
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.quantity import Quantity

_UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"


class Container(NamedTuple):
    name: str
    requests: dict[str, Quantity]
    limits: dict[str, Quantity]


class Pod(NamedTuple):
    key: ObjectKey
    containers: list[Container]
    """Init containers too."""
    limits: dict[str, Quantity]
    """The CPU and memory limits of the pod as a whole."""


def read_pods(cluster: Cluster, namespace: str = "") -> list[Pod]:
    return [pod_of(each) for each in cluster.list(Query(kinds.POD, namespace, fields=_UNFINISHED))]


def pod_of(manifest: Manifest) -> Pod:
    spec = manifest["spec"]
    containers = [
        Container(each["name"], *(quantities_at(each, "resources", side) for side in ("requests", "limits")))
        for each in (*spec.get("initContainers", ()), *spec["containers"])
    ]
    limits = {name: Quantity(_peak(spec, name), binary=name == "memory") for name in ("cpu", "memory")}
    return Pod(ObjectKey.of(manifest, kinds.POD), containers, limits | quantities_at(spec, "resources", "limits"))


def _peak(spec: Manifest, resource: str) -> Fraction:
    """Init containers run one at a time, except sidecars, which stay beside all that start after them."""
    peak = sidecars = Fraction(0)
    for container in spec.get("initContainers", ()):
        limit = _total([container], resource)
        peak = max(peak, sidecars + limit)
        if container.get("restartPolicy") == "Always":
            sidecars += limit
    return max(peak, sidecars + _total(spec["containers"], resource))


def _total(containers: Iterable[Manifest], resource: str) -> Fraction:
    limits = (quantities_at(each, "resources", "limits").get(resource) for each in containers)
    return sum((limit.value for limit in limits if limit), Fraction(0))

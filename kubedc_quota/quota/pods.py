"""The resources that a pod uses, and those that it would use if it were recreated under another LimitRange."""

import re
from collections.abc import Mapping
from datetime import datetime
from fractions import Fraction
from typing import NamedTuple

from kubedc_quota.quota.catalogue import LimitRange
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of
from kubedc_quota.quota.objects import controller_of, quantities_at
from kubedc_quota.quota.quantity import Quantity

COMPUTE_KEYS = ("requests.cpu", "requests.memory", "limits.cpu", "limits.memory")

# The API server notes on a pod what it filled in: "LimitRanger plugin set: cpu, memory limit for container app".
_FILLED_IN = "kubernetes.io/limit-ranger"
_NOTE = re.compile(r"[:;] ([^:;]+) (request|limit) for (?:init )?container ([^;\s]+)")

Amounts = Mapping[str, Quantity]
"""Amounts by quota key, such as `limits.cpu`."""


class Container(NamedTuple):
    name: str
    amounts: Amounts
    defaulted: frozenset[str] = frozenset()
    """The keys whose amounts came from a LimitRange, and not from the pod's template."""
    runs_first: bool = False
    """Whether this is an init container that ends before the next container starts."""


class Pod(NamedTuple):
    key: ObjectKey
    """For a pod template, the key of its workload."""
    containers: list[Container]
    """In the order in which they start."""
    amounts: Amounts
    """The pod-level resources."""
    controller: Manifest | None = None
    uid: str = ""
    ends_at: datetime | None = None
    """The pod's `deletionTimestamp`, if it is being deleted."""

    def total(self, key: str) -> Fraction:
        """The pod's peak amount, as a quota counts it.

        Init containers run one at a time, except sidecars, which keep running beside every container that starts after
        them.
        """
        if key in self.amounts:
            return self.amounts[key].value
        peak = running = Fraction(0)
        for container in self.containers:
            amount = container.amounts[key].value if key in container.amounts else 0
            peak = max(peak, running + amount)
            running += 0 if container.runs_first else amount
        return peak

    def replaced_under(self, limits: LimitRange) -> "Pod":
        """The pod as it would be recreated, with the defaults of this LimitRange in place of the earlier defaults."""
        defaults = limits.defaults

        def refilled(container: Container) -> Container:
            own = {key: amount for key, amount in container.amounts.items() if key not in container.defaulted}
            filled = {key: default for key, default in defaults.items() if key not in own}
            return container._replace(amounts=own | filled, defaulted=frozenset(filled))

        return self._replace(containers=list(map(refilled, self.containers)))


def pod_of(key: ObjectKey, manifest: Manifest) -> Pod:
    """Reads a pod or a pod template."""
    spec = manifest["spec"]
    metadata = manifest.get("metadata") or {}  # A template may have no metadata.
    notes = _NOTE.findall(annotations_of({"metadata": metadata}).get(_FILLED_IN, ""))

    def read(container: Manifest, *, runs_first: bool) -> Container:
        defaulted = frozenset(
            f"{side}s.{resource}"
            for resources, side, name in notes
            if name == container["name"]
            for resource in resources.split(", ")
        )
        return Container(container["name"], _amounts(container), defaulted, runs_first)

    containers = [
        read(container, runs_first=container.get("restartPolicy") != "Always")
        for container in spec.get("initContainers", ())
    ]
    containers += [read(container, runs_first=False) for container in spec["containers"]]
    deletion = metadata.get("deletionTimestamp")
    ends_at = datetime.fromisoformat(deletion) if deletion else None
    controller = controller_of({"metadata": metadata})
    return Pod(key, containers, _amounts(spec), controller, metadata.get("uid") or "", ends_at)


def _amounts(spec: Manifest) -> Amounts:
    limits = quantities_at(spec, "resources", "limits")
    # A limit with no request is also the request.
    sides = {"requests": limits | quantities_at(spec, "resources", "requests"), "limits": limits}
    return {f"{side}.{resource}": amount for side, amounts in sides.items() for resource, amount in amounts.items()}

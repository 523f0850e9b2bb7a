"""What a pod asks for, and what it would ask for if it were made again under another LimitRange."""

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
"""By quota key, such as `limits.cpu`."""


class Container(NamedTuple):
    name: str
    amounts: Amounts
    defaulted: frozenset[str] = frozenset()
    """The amounts that came from a LimitRange, and not from the pod's template."""
    runs_first: bool = False
    """An init container that ends before the others start."""


class Pod(NamedTuple):
    key: ObjectKey
    """For a template, its workload's."""
    containers: list[Container]
    """In the order in which they start."""
    amounts: Amounts
    """Those that are set on the pod as a whole."""
    controller: Manifest | None = None
    uid: str = ""
    ends_at: datetime | None = None
    """Set once it is being deleted."""

    def total(self, key: str) -> Fraction:
        """Init containers run one at a time, except sidecars, which stay beside all that start after them."""
        if key in self.amounts:
            return self.amounts[key].value
        peak = running = Fraction(0)
        for container in self.containers:
            amount = container.amounts[key].value if key in container.amounts else 0
            peak = max(peak, running + amount)
            running += 0 if container.runs_first else amount
        return peak

    def replaced_under(self, limits: LimitRange) -> "Pod":
        defaults = limits.defaults

        def refilled(container: Container) -> Container:
            own = {key: amount for key, amount in container.amounts.items() if key not in container.defaulted}
            filled = {key: default for key, default in defaults.items() if key not in own}
            return container._replace(amounts=own | filled, defaulted=frozenset(filled))

        return self._replace(containers=list(map(refilled, self.containers)))


def pod_of(key: ObjectKey, manifest: Manifest) -> Pod:
    """Of a pod, or of a pod template."""
    spec, manifest = manifest["spec"], {"metadata": manifest.get("metadata") or {}}
    notes = _NOTE.findall(annotations_of(manifest).get(_FILLED_IN, ""))

    def container(each: Manifest, *, runs_first: bool) -> Container:
        filled = (f"{side}s.{one}" for all_, side, name in notes if name == each["name"] for one in all_.split(", "))
        return Container(each["name"], _amounts(each), frozenset(filled), runs_first)

    first = [
        container(each, runs_first=each.get("restartPolicy") != "Always") for each in spec.get("initContainers", ())
    ]
    rest = [container(each, runs_first=False) for each in spec["containers"]]
    uid, ending = (manifest["metadata"].get(field) or "" for field in ("uid", "deletionTimestamp"))
    ends_at = datetime.fromisoformat(ending) if ending else None
    return Pod(key, first + rest, _amounts(spec), controller_of(manifest), uid, ends_at)


def _amounts(holder: Manifest) -> Amounts:
    limits = quantities_at(holder, "resources", "limits")
    # A limit with no request is also the request.
    sides = {"requests": limits | quantities_at(holder, "resources", "requests"), "limits": limits}
    return {f"{side}.{resource}": amount for side, amounts in sides.items() for resource, amount in amounts.items()}

"""Writes an Organization's billing annotations, without ever overwriting a change that it has not seen."""

import random
import time
from collections.abc import Callable, Mapping

from kubedc_quota.cluster.client import Cluster, ConflictError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of

ATTEMPTS = 10

Changes = Mapping[str, str | None]
"""New values by annotation. None removes the annotation."""


def organization_key(name: str) -> ObjectKey:
    return ObjectKey(kinds.ORGANIZATION, name, name)


def annotate(cluster: Cluster, name: str, decide: Callable[[Mapping[str, str]], Changes]) -> Manifest | None:
    """Writes the changes that `decide` returns for the current annotations.

    If the Organization changes before the write, `decide` is called again. Returns the Organization as it is
    afterwards, or None if it does not exist.
    """
    for attempt in range(ATTEMPTS):
        if (organization := cluster.get(organization_key(name))) is None:
            return None
        current = annotations_of(organization)
        changes = {key: value for key, value in decide(current).items() if current.get(key) != value}
        if not changes:
            return organization
        metadata = {"resourceVersion": organization["metadata"]["resourceVersion"], "annotations": changes}
        try:
            return cluster.patch(organization_key(name), {"metadata": metadata})
        except ConflictError:
            time.sleep(random.uniform(0, 0.02 * attempt))
    raise ConflictError(f"The Organization {name} keeps changing. Try again.", 409)

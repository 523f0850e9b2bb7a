"""What several reports read from the cluster, and their names for the two limits that are not keys of the HRQ."""

from collections.abc import Callable
from dataclasses import replace
from http import HTTPStatus
from typing import TypeVar

from kubedc_quota.cluster.client import Cluster, ClusterError
from kubedc_quota.cluster.snapshot import PLAN_QUOTAS
from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.quota.quantity import Quantity

T = TypeVar("T")

PUBLIC_IPS = "publicIps"
OBJECT_STORAGE = "objectStorage"


def read_plan_quota(cluster: Cluster, name: str) -> Manifest | None:
    # A LIST and not a GET, which answers 404 both for no object and for no HNC.
    return next(cluster.list(replace(PLAN_QUOTAS, namespace=name)), None)


def read_plan_quotas(cluster: Cluster) -> dict[str, Manifest]:
    return {each["metadata"]["namespace"]: each for each in cluster.list(PLAN_QUOTAS)}


def unless_hidden(read: Callable[[], T]) -> T | None:
    """None where the kind is not installed, or this identity may not list it."""
    try:
        return read()
    except ClusterError as error:
        if error.status in (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND):
            return None
        raise


def count_or_none(count: int | None) -> Quantity | None:
    return None if count is None else Quantity.of(count)

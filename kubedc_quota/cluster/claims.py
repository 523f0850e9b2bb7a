"""The sizes of volume claims, which a lower maxPVCStorage would freeze."""

from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster, Query
from kubedc_quota.cluster.snapshot import quantities_at
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.quantity import Quantity


class Claim(NamedTuple):
    key: ObjectKey
    size: Quantity


def read_claims(cluster: Cluster, namespace: str = "") -> list[Claim]:
    return [
        Claim(ObjectKey.of(each, kinds.CLAIM), size)
        for each in cluster.list(Query(kinds.CLAIM, namespace))
        if (size := quantities_at(each, "spec", "resources", "requests").get("storage"))
    ]

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.pods import pod_of
from tests.support import catalogue_with

SCALE_POOL = catalogue_with().catalogue.plans["scale-pool"].limit_range


@pytest.mark.parametrize(
    ("filled_in", "limits"),
    [
        ("cpu, memory limit for container app", ["1", "1Gi"]),
        ("cpu, ephemeral-storage, memory limit for container app", ["1", "1Gi"]),
        ("cpu request for container app; memory limit for container app", ["300m", "1Gi"]),
        ("cpu, memory limit for container app-2", ["300m", "64Mi"]),
    ],
)
def test_only_what_a_limit_range_filled_in_follows_the_new_defaults(filled_in, limits):
    manifest = {
        "metadata": {"annotations": {"kubernetes.io/limit-ranger": f"LimitRanger plugin set: {filled_in}"}},
        "spec": {"containers": [{"name": "app", "resources": {"limits": {"cpu": "300m", "memory": "64Mi"}}}]},
    }
    (container,) = pod_of(ObjectKey(kinds.POD, "acme", "web"), manifest).replaced_under(SCALE_POOL).containers
    assert [str(container.amounts[key]) for key in ("limits.cpu", "limits.memory")] == limits

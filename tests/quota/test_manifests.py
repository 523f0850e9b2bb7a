import json

import jsonschema
import pytest
import yaml

from kubedc_quota.quota.entitlement import entitle
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import Shard
from kubedc_quota.sources.catalogue import read_catalogue
from tests.support import NOW, PLANS, UPSTREAM, needs_upstream, settings_with


def manifests(plan="pro-pool", state=State.ACTIVE, addons=None, catalogue=PLANS, **settings):
    settings = settings_with(**settings)
    organization = Organization("acme", plan, state, addons or {})
    entitlement = entitle(organization, read_catalogue(catalogue, settings).catalogue, settings, NOW)
    return {manifest["kind"]: manifest for manifest in organization_manifests(entitlement, settings)}


def test_the_objects_have_the_guides_names_and_the_limit_range_comes_first():
    assert [
        (kind, manifest["metadata"]["namespace"], manifest["metadata"]["name"])
        for kind, manifest in manifests().items()
    ] == [
        ("LimitRange", "acme", "default-resource-limits"),
        ("HierarchicalResourceQuota", "acme", "plan-quota"),
        ("CephObjectStoreUser", "rook-ceph", "acme"),
        ("ConfigMap", "acme", "eip-quota"),
    ]
    assert {manifest["metadata"]["labels"]["billing.kube-dc.com/plan-id"] for manifest in manifests().values()} == {
        "pro-pool"
    }


@pytest.mark.parametrize("state", [State.ACTIVE, State.CANCELED])
def test_the_limit_range_is_the_plans_whatever_the_state_and_addons(state):
    assert manifests(state=state, addons={"turbo-x2": 4})["LimitRange"]["spec"]["limits"] == [
        {
            "type": "Container",
            "default": {"cpu": "500m", "memory": "512Mi"},
            "defaultRequest": {"cpu": "250m", "memory": "256Mi"},
            "max": {"cpu": "4", "memory": "12Gi"},
            "min": {"cpu": "10m", "memory": "1Mi"},
        },
        {"type": "Pod", "max": {"cpu": "8", "memory": "24Gi"}},
        {"type": "PersistentVolumeClaim", "max": {"storage": "160Gi"}, "min": {"storage": "1Gi"}},
    ]


def test_the_s3_user_follows_the_settings_and_has_no_capabilities():
    user = manifests(objectStore={"namespace": "ceph", "store": "s3"})["CephObjectStoreUser"]
    assert (user["metadata"]["namespace"], user["spec"]) == ("ceph", {"store": "s3", "quotas": {"maxSize": "100Gi"}})
    assert "CephObjectStoreUser" not in manifests(objectStore={"enabled": False})


def test_no_subscription_makes_no_objects():
    assert manifests(state=State.NONE) == {}


def test_the_shard_hash_never_changes_and_splits_evenly():
    assert [next(i for i in range(1, 5) if Shard(i, 4).includes(name)) for name in ("acme", "acme-corp", "b")] == [
        1,
        3,
        3,
    ]
    sizes = [sum(Shard(i, 10).includes(f"org-{n}") for n in range(2000)) for i in range(1, 11)]
    assert sum(sizes) == 2000
    assert 160 < min(sizes) <= max(sizes) < 240


def strict(schema):
    """The API server drops unknown fields in silence; here they fail."""
    if isinstance(schema, dict):
        schema = {key: strict(value) for key, value in schema.items()}
        if "properties" in schema and schema.get("type") == "object":
            schema.setdefault("additionalProperties", False)
    return schema


@needs_upstream
@pytest.mark.parametrize("catalogue", ["chart-plans.yaml", "example-configmap.yaml"])
@pytest.mark.parametrize("state", [State.ACTIVE, State.SUSPENDED])
def test_kube_dcs_catalogues_render_objects_that_the_real_crds_accept(catalogue, state):
    path = UPSTREAM / "catalogues" / catalogue
    objects = manifests("scale-pool", state, {"turbo-x1": 1}, path, allowZeroOverhead=True)
    for name in ("hnc.x-k8s.io_hierarchicalresourcequotas", "ceph.rook.io_cephobjectstoreusers"):
        crd = yaml.load((UPSTREAM / "crds" / f"{name}.yaml").read_text(), yaml.CSafeLoader)["spec"]
        manifest = json.loads(json.dumps(objects[crd["names"]["kind"]]))
        assert manifest["apiVersion"] == f"{crd['group']}/{crd['versions'][0]['name']}"
        jsonschema.validate(manifest, strict(crd["versions"][0]["schema"]["openAPIV3Schema"]))
    assert read_catalogue(path, settings_with(allowZeroOverhead=True)).warnings == ()

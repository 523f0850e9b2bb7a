import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.quota.quota_keys import key_fault

FAST = "fast.storageclass.storage.k8s.io"
GPU = "gpu.nvidia.com.deviceclass.resource.k8s.io/devices"


@pytest.mark.parametrize(
    "key",
    [
        *["services.nodeports", "requests.ephemeral-storage", "hugepages-2Mi", "requests.hugepages-1Gi", "count/pods"],
        *["count/deployments.apps", "count/services.serving.knative.dev", "count/certificates.cert-manager.io"],
        *["count/virtualmachinepools.pool.kubevirt.io", "count/virtualmachineinstancepresets.kubevirt.io"],
        *["count/jobs.batch.volcano.sh", "count/nodes.longhorn.io", "count/gateways.gateway.networking.k8s.io"],
        *["requests.nvidia.com/gpu", "requests.nvidia.com/gpumem", "requests.devices.kubevirt.io/kvm", GPU],
        *["requests.nvidia.com/GV100GL_Tesla_V100", f"{FAST}/requests.storage", f"{FAST}/persistentvolumeclaims"],
    ],
)
def test_a_key_that_kubernetes_enforces_is_accepted(key):
    assert key_fault(key) is None


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        *((f"{side}nvidia.com/gpu", "requests.nvidia.com/gpu") for side in ("", "limits.", "request.")),
        ("requests.nvidia.com/gpus", "requests.nvidia.com/gpu"),
        ("requests/cpu", "requests.cpu"),
        ("services.nodeport", "services.nodeports"),
        ("count/services.nodeports", "services.nodeports"),
        ("limits.hugepages-2Mi", "requests.hugepages-2Mi"),
        ("hugepages-2mi", "requests.hugepages-2Mi"),
        *(
            (key, "count/deployments.apps")
            for key in ("count/deployments", "count/deployment.apps", "count/Deployments.apps", "deployments")
        ),
        ("count/deployments.v1.apps", "count/deployments.apps"),
        ("counts/jobs.batch", "count/jobs.batch"),
        ("count/pods.v1", "count/pods"),
        ("count/pvcs", "count/persistentvolumeclaims"),
        ("count/ingresses.extensions", "count/ingresses.networking.k8s.io"),
        ("count/ingress.networking.k8s.io", "count/ingresses.networking.k8s.io"),
        ("count/virtualmachine.kubevirt.io", "count/virtualmachines.kubevirt.io"),
        *((f"{FAST}/{name}", f"{FAST}/requests.storage") for name in ("storage", "limits.storage")),
        (f"{FAST}/persistentvolumeclaim", f"{FAST}/persistentvolumeclaims"),
        ("fast.storageclass.k8s.io/requests.storage", f"{FAST}/requests.storage"),
        ("fast/requests.storage", f"{FAST}/requests.storage"),
        (f"requests.{GPU}", GPU),
        (GPU.removesuffix("s"), GPU),
    ],
)
def test_a_key_that_would_limit_nothing_gets_the_spelling_that_was_meant(key, meant):
    assert key_fault(key).endswith(f'Did you mean "{meant}"?')
    assert key_fault(meant) is None


@pytest.mark.parametrize(
    "key", ["count/persistentvolumes", "count/namespaces", "count/widgets", "count/events", "requests.kubernetes.io/x"]
)
def test_what_no_quota_counts_is_refused_with_the_forms_that_work(key):
    assert "would never enforce" in key_fault(key)


NAMES = ["nfs-storageclass", "gpu-deviceclass", "storage-class", "storageclass", "deviceclass.a", "count", "limit"]


@pytest.mark.parametrize("name", NAMES)
def test_a_class_or_a_device_may_have_any_name(name):
    keys = [
        f"{name}.storageclass.storage.k8s.io/requests.storage",
        f"{name}.storageclass.storage.k8s.io/persistentvolumeclaims",
        f"{name}.deviceclass.resource.k8s.io/devices",
        f"requests.deviceclass.resource.kubernetes.io/{name}",
        *(f"requests.{name}.example.com/{device}" for device in (name, "pvc-slots", "gpus")),
    ]
    assert [fault for key in keys if (fault := key_fault(key))] == []


PARTS = ["count", "requests", "limits", "pods", "apps", "nvidia.com", "gpu", "storage", FAST, "devices", "x", ""]


@given(st.lists(st.sampled_from(PARTS), max_size=3), st.lists(st.sampled_from(PARTS), min_size=1, max_size=2))
def test_no_key_breaks_the_check(prefix, name):
    fault = key_fault(f"{'.'.join(prefix)}/{'.'.join(name)}")
    assert fault is None or "never enforce" in fault

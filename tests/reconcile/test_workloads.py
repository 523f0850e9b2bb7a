import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.quota import kinds, names
from kubedc_quota.reconcile.workloads import NUMEROUS, UnrestorableError, Workload
from kubedc_quota.testing.cluster import merged

RETENTION = "persistentVolumeClaimRetentionPolicy"


def workload(kind, annotations=None, **spec):
    metadata = {"name": "app", "namespace": "acme", "resourceVersion": "7", "annotations": annotations or {}}
    metadata |= {"labels": {}} if kind in NUMEROUS else {}
    return Workload(kind, {"metadata": metadata, "spec": spec})


def after(before, switch):
    return Workload(before.kind, merged(before.manifest, switch.patch)) if switch else before


def test_the_count_and_the_zero_are_one_conditional_patch():
    assert workload(kinds.STATEFUL_SET, replicas=3).stopping().patch == {
        "metadata": {"resourceVersion": "7", "annotations": {"billing.kube-dc.com/saved-replicas": "3"}},
        "spec": {"replicas": 0},
    }


@pytest.mark.parametrize(("policy", "saved"), [("Delete", {}), ("Retain", {names.SAVED_WHEN_SCALED: "Delete"})])
def test_a_stateful_set_that_would_lose_its_volumes_is_never_scaled(policy, saved):
    assert workload(kinds.STATEFUL_SET, saved, replicas=3, **{RETENTION: {"whenScaled": policy}}).stopping() is None


def test_what_the_first_release_stopped_gets_its_replicas_back_before_its_policy():
    saved = {names.SAVED_REPLICAS: "3", names.SAVED_WHEN_SCALED: "Delete"}
    stopped = workload(kinds.STATEFUL_SET, saved, replicas=0, **{RETENTION: {"whenScaled": "Retain"}})
    halfway = after(stopped, stopped.restoring())
    assert halfway.manifest["spec"] == {"replicas": 3, RETENTION: {"whenScaled": "Retain"}}
    restored = workload(kinds.STATEFUL_SET, replicas=3, **{RETENTION: {"whenScaled": "Delete"}})
    assert after(halfway, halfway.restoring()) == restored


WORKLOADS = st.one_of(
    st.builds(
        workload,
        st.sampled_from([kinds.DEPLOYMENT, kinds.REPLICA_SET, kinds.REPLICATION_CONTROLLER]),
        replicas=st.integers(0, 5),
    ),
    st.builds(
        workload,
        st.just(kinds.STATEFUL_SET),
        replicas=st.integers(0, 5),
        **{RETENTION: st.fixed_dictionaries({"whenScaled": st.sampled_from(["Delete", "Retain"])})},
    ),
    st.builds(workload, st.sampled_from([kinds.CRON_JOB, kinds.JOB]), suspend=st.booleans()),
    st.builds(workload, st.just(kinds.VIRTUAL_MACHINE), running=st.booleans()),
    st.builds(workload, st.just(kinds.VIRTUAL_MACHINE), runStrategy=st.sampled_from(["Always", "Manual", "Halted"])),
)


@given(WORKLOADS)
def test_restoring_undoes_stopping_exactly_and_each_is_done_once(original):
    stopped = after(original, original.stopping())
    assert stopped.stopping() is None
    restored = after(stopped, stopped.restoring())
    if restored.awaits_start:
        restored = after(restored, restored.restoring())
    assert restored == original
    assert restored.restoring() is None


def test_the_first_saved_count_stands():
    again = workload(kinds.DEPLOYMENT, {names.SAVED_REPLICAS: "3"}, replicas=9).stopping()
    assert (again.patch["metadata"]["annotations"], again.patch["spec"]) == (
        {names.STOPPED_AGAIN: "true"},
        {"replicas": 0},
    )


def test_restoring_never_scales_a_paying_tenant_down():
    assert workload(kinds.STATEFUL_SET, {names.SAVED_REPLICAS: "3"}, replicas=5).restoring().after == 5


@pytest.mark.parametrize("saved", ["many", "-1", "1e30", ""])
def test_a_saved_count_that_was_tampered_with_is_not_guessed_at(saved):
    with pytest.raises(UnrestorableError, match="saved-replicas"):
        workload(kinds.DEPLOYMENT, {names.SAVED_REPLICAS: saved}, replicas=0).restoring()

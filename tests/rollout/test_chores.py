from kubedc_quota.cluster.snapshot import Snapshot
from kubedc_quota.rollout.chores import Intent, do_chores, find_chores

from kubedc_quota.cluster.namespaces import Namespaces
from kubedc_quota.cluster.workloads import Workload
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.manifests import hrq_key
from tests.cluster.scripted import Script


def deployment(namespace, replicas=3, version="1"):
    return {
        "metadata": {"name": "web", "namespace": namespace, "resourceVersion": version},
        "spec": {"replicas": replicas},
    }


def snapshot(lineages, quotas=()):
    """One running Deployment in each namespace. A lineage is the namespace, then its ancestors."""
    namespaces = [
        {"metadata": {"name": each[0], "labels": {name + names.HNC_TREE_SUFFIX: str(n) for n, name in enumerate(each)}}}
        for each in lineages
    ]
    objects = {hrq_key(name): {"metadata": {"labels": {names.OWNER: owner}}} for name, owner in quotas}
    return Snapshot(
        Namespaces(namespaces), objects, [Workload(kinds.DEPLOYMENT, deployment(each[0])) for each in lineages]
    )


def test_only_the_tree_says_whose_a_namespace_is():
    tree = [
        ["acme"],
        ["anything", "acme"],
        ["deep", "anything", "acme"],
        ["acme-corp"],
        ["nested", "acme"],
        ["n-dev", "nested", "acme"],
    ]
    agenda = find_chores(Intent("us", "id", stop=["acme"]), snapshot(tree, [("nested", "us")]))
    assert [chore.key.namespace for chore in agenda.chores] == ["acme", "anything", "deep"]


def test_no_subscription_removes_only_our_quota_or_one_we_were_told_to_take_over():
    cluster = snapshot([], [("ours", "us"), ("theirs", "them"), ("taken", "them"), ("paying", "us")])
    intent = Intent("us", "id", unsubscribed=["ours", "theirs", "taken"], take_over=["taken"])
    assert [chore.organization for chore in find_chores(intent, cluster).chores] == ["ours", "taken"]


def test_a_workload_scaled_during_the_run_has_its_latest_count_saved():
    intent = Intent("us", "id", stop=["acme"])
    script = Script((409, {"message": "modified"}), (200, deployment("acme", 5, "2")), (200, {}))
    do_chores(script.cluster, intent, find_chores(intent, snapshot([["acme"]])).chores)
    assert script.requests[-1][2]["metadata"] == {"resourceVersion": "2", "annotations": {names.SAVED_REPLICAS: "5"}}


def test_an_organization_that_pays_during_the_run_is_not_stopped():
    intent = Intent("us", "id", live=True, stop=["acme"])
    script = Script((200, {"metadata": {"annotations": {names.SUBSCRIPTION: "active"}}}))
    do_chores(script.cluster, intent, find_chores(intent, snapshot([["acme"]])).chores)
    assert [method for method, _, _ in script.requests] == ["GET"]

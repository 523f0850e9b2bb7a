from kubedc_quota.cluster.client import Query
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, annotations_of
from kubedc_quota.quota.manifests import eip_quota_key
from tests.e2e.faults import obstructed, refusal
from tests.e2e.harness import (
    CLAIM_TEMPLATE,
    await_enforcement,
    create_claim,
    create_pod,
    create_workload,
    eventually,
    hard_of,
)


def pods_in(cluster, namespace):
    return sorted(each["metadata"]["name"] for each in cluster.list(Query(kinds.POD, namespace)))


def test_a_whole_cycle_ends_as_it_began(project, cluster, tenant):
    acme, neighbour = tenant("acme", ["dev"]), tenant("acme-corp", ["dev"])
    dev = f"{acme}-dev"

    def move_to(state):
        project.write_organizations({acme: {"plan": "pro-pool", "subscription": state}, neighbour: "dev-pool"})

    move_to("active")
    project.up()
    await_enforcement(cluster, acme, acme, dev)
    retention = {"whenScaled": "Retain", "whenDeleted": "Delete"}
    workloads = {
        "web": create_workload(cluster, kinds.DEPLOYMENT, dev, "web", replicas=3),
        "idle": create_workload(cluster, kinds.DEPLOYMENT, dev, "idle", replicas=0),
        "home": create_workload(cluster, kinds.DEPLOYMENT, acme, "home", replicas=1),
        "paused": create_workload(cluster, kinds.CRON_JOB, dev, "paused", suspend=True),
        "nightly": create_workload(cluster, kinds.CRON_JOB, dev, "nightly"),
        "vm": create_workload(cluster, kinds.VIRTUAL_MACHINE, dev, "vm", runStrategy="RerunOnFailure"),
        "old-vm": create_workload(cluster, kinds.VIRTUAL_MACHINE, dev, "old-vm", running=True),
        "db": create_workload(
            cluster,
            kinds.STATEFUL_SET,
            dev,
            "db",
            replicas=1,
            volumeClaimTemplates=[CLAIM_TEMPLATE],
            persistentVolumeClaimRetentionPolicy=retention,
        ),
    }
    theirs = create_workload(cluster, kinds.DEPLOYMENT, f"{neighbour}-dev", "web", replicas=2)
    claim, user = ObjectKey(kinds.CLAIM, dev, "data-db-0"), ObjectKey(kinds.S3_USER, "rook-ceph", acme)

    def specs():
        return {name: cluster.get(key)["spec"] for name, key in workloads.items()}

    def lasting():
        return [
            (each["uid"], each.get("deletionTimestamp"))
            for key in (claim, user)
            for each in [cluster.get(key)["metadata"]]
        ]

    eventually(lambda: len(pods_in(cluster, dev)) == 4)
    began = specs(), lasting(), hard_of(cluster, acme), pods_in(cluster, dev)

    move_to("suspended")
    project.up()
    await_enforcement(cluster, acme, dev)
    assert (specs(), pods_in(cluster, dev)) == (began[0], began[3])
    assert "exceeded quota" in refusal(lambda: create_workload(cluster, kinds.DEPLOYMENT, dev, "new", replicas=0))
    assert "exceeded quota" in refusal(lambda: create_claim(cluster, dev, "more", "1Gi"))
    assert cluster.get(user)["spec"]["quotas"] == {"maxSize": "0", "maxObjects": 0, "maxBuckets": -1}
    assert cluster.get(eip_quota_key(acme))["data"] == {"limit": "0"}

    move_to("canceled")
    preview = project.preview()
    assert f"stop Deployment {dev}/web (replicas 3 -> 0)" in preview
    assert "/idle" not in preview
    assert "/paused" not in preview
    assert specs() == began[0]
    project.up()
    eventually(lambda: pods_in(cluster, dev) == [])
    stopped = specs()
    assert (stopped["home"]["replicas"], stopped["nightly"]["suspend"]) == (0, True)
    assert (stopped["vm"], stopped["old-vm"]) == ({"runStrategy": "Halted"}, {"running": False})
    assert cluster.get(theirs)["spec"]["replicas"] == 2
    project.assert_settled()

    cluster.patch(workloads["web"], {"spec": {"replicas": 1}})
    assert project.steps() == {f"{acme}-plan-quota": "update", f"{acme}-workloads": "update"}
    project.up()
    web = cluster.get(workloads["web"])
    assert (web["spec"]["replicas"], annotations_of(web)[names.SAVED_REPLICAS]) == (0, "3")

    move_to("active")
    project.up()
    assert (specs(), lasting(), hard_of(cluster, acme)) == began[:3]
    assert not [key for each in workloads.values() for key in annotations_of(cluster.get(each)) if "billing" in key]
    eventually(lambda: len(pods_in(cluster, dev)) == 4)
    project.assert_settled("--refresh")


def test_without_eviction_what_cannot_be_stopped_is_left_and_reported(project, cluster, tenant):
    acme = tenant("acme")
    parent = cluster.apply(ObjectKey(kinds.CONFIG_MAP, acme, "database"), {})["metadata"]
    owner = {"apiVersion": "v1", "kind": "ConfigMap", "name": "database", "uid": parent["uid"], "controller": True}
    operated = create_workload(cluster, kinds.DEPLOYMENT, acme, "operated", {"ownerReferences": [owner]}, replicas=1)
    pod = create_pod(cluster, acme)["metadata"]["name"]
    eventually(lambda: len(pods_in(cluster, acme)) == 2)
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    project.configure(evictWhenCanceled=False)
    output = project.up()
    assert f"Deployment {acme}/operated still runs: ConfigMap database controls it" in output
    assert f"Pod {acme}/{pod} still runs: nothing would start it again." in output
    assert cluster.get(operated)["spec"]["replicas"] == 1


def test_no_volume_is_lost_when_a_gitops_agent_applies_a_stateful_set_again(project, cluster, tenant):
    acme = tenant("acme")
    policy = {"persistentVolumeClaimRetentionPolicy": {"whenScaled": "Delete"}}
    db = create_workload(cluster, kinds.STATEFUL_SET, acme, "db", volumeClaimTemplates=[CLAIM_TEMPLATE], **policy)
    pod, claim = ObjectKey(kinds.POD, acme, "db-0"), ObjectKey(kinds.CLAIM, acme, "data-db-0")
    eventually(lambda: cluster.get(pod))
    # The pod takes its time to end.
    cluster.patch(pod, {"metadata": {"finalizers": ["example.com/slow"]}})
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    assert f"evict Pod {acme}/db-0" in project.up()

    generation = cluster.patch(db, {"spec": {**policy, "minReadySeconds": 1}})["metadata"]["generation"]
    eventually(lambda: cluster.get(db)["status"]["observedGeneration"] == generation)
    cluster.patch(pod, {"metadata": {"finalizers": None}})
    assert cluster.get(db)["spec"]["replicas"] == 1
    assert not {"ownerReferences", "deletionTimestamp"} & cluster.get(claim)["metadata"].keys()


def test_one_workload_that_cannot_be_patched_does_not_hold_up_the_rest(project, cluster, tenant):
    acme = tenant("acme")
    stuck, other = (create_workload(cluster, kinds.DEPLOYMENT, acme, name, replicas=1) for name in ("a-stuck", "other"))
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "suspended", "suspendedAt": "2026-03-01"}})
    with obstructed(cluster, kinds.DEPLOYMENT, "object.metadata.name == 'a-stuck'"):
        assert f"could not stop Deployment {acme}/a-stuck" in project.up(fails=True)
    assert [cluster.get(key)["spec"]["replicas"] for key in (stuck, other)] == [1, 0]
    project.up()
    assert cluster.get(stuck)["spec"]["replicas"] == 0

"""A cluster in which things run: `doctor ORG`, live grants, rollouts, and what gets around a quota."""

import json
import time
from datetime import UTC, datetime, timedelta

import pytest

from kubedc_quota.cluster.client import Query
from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.manifests import catalogue_key, hnc_quota_key, project_quota_key
from kubedc_quota.quota.settings import Settings
from tests.e2e.harness import (
    CLAIM_TEMPLATE,
    await_enforcement,
    billing,
    create_pod,
    create_workload,
    eventually,
    hard_of,
    used_of,
)
from tests.e2e.watching import cpu_becomes
from tools.sandbox.tenants import create_tenant, pod_spec


def pods(cluster, namespace):
    return list(cluster.list(Query(kinds.POD, namespace)))


def sized(name, cpu):
    return {"metadata": {"labels": {"app": name}}, "spec": pod_spec(cpu, "64Mi")}


def roll(cluster, key):
    cluster.patch(key, {"spec": {"template": {"metadata": {"annotations": {"release": "2"}}}}})


def test_doctor_names_each_workload_its_limit_and_the_remedy(project, cluster, tenant, reader):
    acme = tenant("acme", ["dev", "team"])
    dev, team = f"{acme}-dev", f"{acme}-team"
    project.write_organizations({acme: {"plan": "dev-pool", "projects": {"dev": {"pods": 1}}}})
    project.up()
    await_enforcement(cluster, acme, acme, dev, team)
    assert project.quotactl("doctor", acme, env=reader).returncode == 0

    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=3, template=sized("web", "1200m"))
    eventually(lambda: len(pods(cluster, acme)) == 3)
    roll(cluster, web)
    create_workload(cluster, kinds.DEPLOYMENT, acme, "fat", replicas=1, template=sized("fat", "3"))
    huge = {**CLAIM_TEMPLATE, "spec": {**CLAIM_TEMPLATE["spec"], "resources": {"requests": {"storage": "70Gi"}}}}
    create_workload(cluster, kinds.STATEFUL_SET, acme, "db", replicas=1, volumeClaimTemplates=[huge])
    create_workload(cluster, kinds.DEPLOYMENT, dev, "two", replicas=2)
    cluster.create(
        kinds.RESOURCE_QUOTA, {"metadata": {"name": "own", "namespace": team}, "spec": {"hard": {"pods": "0"}}}
    )
    eventually(lambda: cluster.get(ObjectKey(kinds.RESOURCE_QUOTA, team, "own")).get("status"))
    create_workload(cluster, kinds.JOB, team, "batch")
    eventually(lambda: used_of(cluster, acme).get("pods") == "4")

    report = project.quotactl("doctor", acme, "-o", "json", env=reader)
    refusals = json.loads(report.stdout)["refusals"]
    found = {(each["workload"]["name"], each["refusedBy"]["name"], each["limit"], each["excess"]) for each in refusals}
    assert report.returncode == 1
    assert found >= {
        ("web", "plan-quota", "requests.cpu", "520m"),
        ("fat", "default-resource-limits", "maxCPU", "1"),
        ("db", "default-resource-limits", "maxPVCStorage", "10Gi"),
        ("two", "project-quota", "pods", "1"),
        ("batch", "own", "pods", "1"),
    }
    screen = project.quotactl("doctor", acme, env=reader).stdout
    print(screen)
    assert ("5 workloads refused" in screen, "maxSurge 0" in screen, len(screen.splitlines()) < 40) == (True,) * 3
    checks = {each["check"]: each for each in json.loads(project.quotactl("doctor", "-o", "json").stdout)["checks"]}
    assert checks["refusals"]["details"][0].startswith("1 paying organization cannot")
    assert "Did you mean" in project.quotactl("doctor", acme[:-1]).stderr


@pytest.mark.extended
def test_a_live_grant_is_respected_mentioned_and_ends_by_itself(project, cluster, tenant, start_watch):
    acme = tenant("acme", [], {})
    project.write_organizations({acme: "dev-pool"})

    def lend(seconds):
        until = format_time(datetime.now(UTC) + timedelta(seconds=seconds))
        annotate(cluster, acme, lambda _: {names.GRANTS: json.dumps([{"cpu": 4, "until": until}])})

    lend(3600)
    project.up()
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
    project.configure(liveGrants=True)
    assert "lends cpu 4 until" in project.up()
    drift = project.quotactl("drift")
    assert (hard_of(cluster, acme)["requests.cpu"], drift.returncode, "lends" in drift.stderr) == ("8300m", 0, True)
    start_watch()
    lend(5)
    cpu_becomes(cluster, acme, "4300m")


def test_the_revision_that_served_comes_back(project, cluster, tenant):
    acme = tenant("acme")
    project.configure(evictWhenCanceled=True)

    def become(state):
        project.write_organizations({acme: {"plan": "dev-pool", "subscription": state}})
        project.up()

    def releases():
        return sorted(dig(each, "metadata", "annotations", "release") or "1" for each in pods(cluster, acme))

    become("active")
    # No pod gets ready here, so with no pod to spare the rollout stays where it is.
    strategy = {"rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}}
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=3, strategy=strategy)
    eventually(lambda: releases() == ["1"] * 3)
    roll(cluster, web)
    eventually(lambda: releases() == ["1", "1", "1", "2"])
    for _ in range(2):
        become("canceled")
        eventually(lambda: releases() == [])
    become("active")
    eventually(lambda: releases() == ["1", "1", "1", "2"])


def test_a_policy_that_demands_three_replicas_fails_no_run(project, cluster, sandbox, tenant):
    acme = tenant("acme")
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=3)
    rule = {"apiGroups": ["apps"], "apiVersions": ["*"], "resources": ["deployments"], "operations": ["UPDATE"]}
    only_acme = {"matchLabels": {"kubernetes.io/metadata.name": acme}}
    spec = {"matchConstraints": {"resourceRules": [rule], "namespaceSelector": only_acme}}
    spec["validations"] = [{"expression": "object.spec.replicas >= 3"}]
    cluster.create(kinds.POLICY, {"metadata": {"name": acme}, "spec": spec})
    binding = {"policyName": acme, "validationActions": ["Deny"]}
    cluster.create(kinds.POLICY_BINDING, {"metadata": {"name": acme}, "spec": binding})
    eventually(lambda: len(pods(cluster, acme)) == 3)
    project.configure(evictWhenCanceled=True)
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    for _ in range(2):
        assert f"{web} keeps its replicas" in project.up()
    assert (pods(cluster, acme), project.quotactl("drift").returncode) == ([], 0)


@pytest.mark.extended
def test_pods_that_beat_the_quota_into_a_new_project_are_seen(project, cluster, tenant):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    time.sleep(1)  # Objects tell their age in seconds.
    # The same as winning the race: the pods are there before the namespace has HNC's quota.
    cluster.create(kinds.NAMESPACE, {"metadata": {"name": (rush := f"{acme}-rush")}})
    eventually(
        lambda: cluster.get(
            ObjectKey(kinds.CONFIG_MAP._replace(name="ServiceAccount", plural="serviceaccounts"), rush, "default")
        )
    )
    for _ in range(4):
        create_pod(cluster, rush, "2", "64Mi")
    cluster.apply(ObjectKey(kinds.HIERARCHY, rush, "hierarchy"), {"spec": {"parent": acme}})
    eventually(lambda: dig(cluster.get(hnc_quota_key(rush)), "status", "used", "pods") == "4")
    assert f"pods got into {rush} before its quota did" in project.up(fails=True)
    assert project.quotactl("drift").returncode == 1


def test_a_project_that_outlives_its_organization_is_named_as_unlimited(project, cluster, tenant):
    acme, _ = tenant("acme", [], billing("dev-pool")), tenant("other", [], billing("dev-pool"))
    create_tenant(cluster, (dev := f"{acme}-dev"), [])
    cluster.apply(ObjectKey(kinds.HIERARCHY, dev, "hierarchy"), {"spec": {"parent": acme}})
    project.configure(organizations="cluster")
    project.up()
    await_enforcement(cluster, acme, dev)
    cluster.delete(ObjectKey(kinds.NAMESPACE, "", acme))
    eventually(lambda: not cluster.get(ObjectKey(kinds.NAMESPACE, "", acme)))
    eventually(lambda: f"{dev} is unlimited" in project.quotactl("doctor").stdout)
    assert f"{dev} is unlimited" in project.up()


@pytest.mark.extended
def test_a_project_quota_with_scopes_is_not_enforced(project, cluster, tenant):
    acme = tenant("acme", ["dev"])
    key, spec = project_quota_key(f"{acme}-dev"), {"hard": {"pods": "1"}, "scopes": ["BestEffort"]}
    cluster.create(key.kind, {"metadata": {"name": key.name, "namespace": key.namespace}, "spec": spec})
    project.configure(takeOver=[acme])
    project.write_organizations({acme: {"plan": "dev-pool", "projects": {"dev": {"pods": 1}}}})
    assert "has scopes" in project.up(fails=True)
    [finding] = json.loads(project.quotactl("drift", "-o", "json").stdout)["findings"]
    assert (finding["fixable"], "Delete it" in finding["advice"]) == (False, True)
    cluster.delete(key)
    project.up()


@pytest.mark.parametrize("writer", ["up", "watch"])
def test_a_payment_lands_while_the_catalogue_is_invalid(project, cluster, tenant, start_watch, writer):
    acme, other = tenant("acme", [], billing("dev-pool", "canceled")), tenant("other", [], billing("dev-pool"))
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)
    project.configure(organizations="cluster")
    project.up()
    if writer == "watch":
        watch = start_watch()
        eventually(lambda: watch.metric("last_success_timestamp_seconds"))
        cluster.patch(catalogue_key(Settings(organizations="x")), {"data": {names.CATALOGUE_KEY: "plans: ["}})
        eventually(lambda: watch.events("pass failed", reason="invalid"))
    (project.folder / "plans.yaml").write_text("plans: [")
    annotate(cluster, other, lambda _: billing("pro-pool"))
    annotate(cluster, acme, lambda _: billing("dev-pool"))
    if writer == "up":
        assert "last valid catalogue" in project.pulumi("up", "--yes", fails=True)
    eventually(lambda: cluster.get(web)["spec"]["replicas"] == 2)
    assert [hard_of(cluster, each)["requests.cpu"] for each in (acme, other)] == ["4300m", "4300m"]


def test_doctor_fails_where_rook_lets_a_claim_name_any_user(project, cluster, tenant, reader):
    project.write_organizations({tenant("acme"): "dev-pool"})

    def status(allowed):
        data = {"ROOK_OBC_ALLOW_ADDITIONAL_CONFIG_FIELDS": allowed}
        cluster.apply(ObjectKey(kinds.CONFIG_MAP, "rook-ceph", "rook-ceph-operator-config"), {"data": data})
        checks = json.loads(project.quotactl("doctor", "-o", "json", env=reader).stdout)["checks"]
        return next(each["status"] for each in checks if each["check"] == "bucket-owner")

    assert (status("maxSize,bucketOwner"), status("maxObjects,maxSize")) == ("failed", "ok")


@pytest.mark.extended
def test_quotactl_and_pulumi_give_one_verdict_on_a_setting(project, tenant):
    project.write_organizations({tenant("acme"): "dev-pool"})
    project.pulumi("config", "set", "--path", "takeOver[0]", "599501")
    assert 'Put it in quotes: "599501"' in project.quotactl("validate").stderr
    project.preview(fails=True)
    project.configure(takeOver=["599501"])
    assert project.quotactl("validate").returncode == 0
    project.pulumi("config", "set", "--secret", "context", "prod")
    assert "without --secret" in project.quotactl("validate").stderr
    assert "without --secret" in project.preview(fails=True)

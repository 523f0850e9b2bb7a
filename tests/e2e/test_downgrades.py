"""Whether a change fits: `preview`, `impact` and `simulate-downgrade` give one verdict."""

import json

from kubedc_quota.cluster.client import Query
from kubedc_quota.quota import kinds
from tests.e2e.harness import create_claim, create_pod, create_workload, eventually, hard_of, used_of
from tests.reports.support import commit
from tools.sandbox.tenants import pod_spec


def test_an_upgrade_whose_defaults_would_not_let_every_pod_back_warns_and_goes_ahead(project, cluster, tenant):
    acme = tenant("acme")
    project.write_organizations({acme: "pro-pool"})
    project.up()
    template = {"metadata": {"labels": {"app": "web"}}, "spec": pod_spec()}
    create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=30, template=template)
    eventually(lambda: used_of(cluster, acme)["pods"] == "30" and len(list(cluster.list(Query(kinds.POD, acme)))) == 30)

    simulated = project.quotactl("simulate-downgrade", acme, "scale-pool", "-o", "json")
    assert [each["message"] for each in json.loads(simulated.stdout)["warnings"]] == [
        "limits.cpu: 24450m allowed, 30 needed once its pods are replaced"
    ]
    assert simulated.returncode == 0
    project.write_organizations({acme: "scale-pool"})
    assert "limits.cpu 24450m, but 30 is needed once its pods are replaced" in project.up()
    assert hard_of(cluster, acme)["requests.cpu"] == "16300m"


def test_a_pod_above_the_new_maximum_is_refused_by_every_command(project, cluster, tenant):
    acme = tenant("acme")
    project.write_organizations({acme: "pro-pool"})
    project.up()
    commit(project.folder)
    create_pod(cluster, acme, "3", "1Gi")
    assert project.quotactl("simulate-downgrade", acme, "dev-pool").returncode == 1
    project.write_organizations({acme: "dev-pool"})
    assert "maxCPU 2, but container app of Pod" in project.preview(fails=True)
    assert [project.quotactl(*command).returncode for command in (["impact"], ["apply", "--yes"], ["doctor"])] == [
        1,
        1,
        1,
    ]
    assert hard_of(cluster, acme)["requests.cpu"] == "8300m"


def test_a_move_while_suspended_is_checked_like_any_downgrade(project, cluster, tenant):
    acme = tenant("acme")
    project.write_organizations({acme: "pro-pool"})
    project.up()
    create_claim(cluster, acme, "data", "100Gi")
    project.write_organizations({acme: {"plan": "pro-pool", "subscription": "suspended"}})
    project.up()
    for state in ("suspended", "active"):
        project.write_organizations({acme: {"plan": "dev-pool", "subscription": state}})
        assert "maxPVCStorage 60Gi, but PersistentVolumeClaim" in project.preview(fails=True)
    project.write_organizations({acme: "pro-pool"})
    assert "below its usage" not in project.up()


def test_a_first_quota_below_usage_warns_and_a_lowered_project_quota_is_refused(project, cluster, tenant):
    acme = tenant("acme", ["dev"])
    for _ in range(3):
        create_pod(cluster, f"{acme}-dev", "2", "1Gi")

    def limit_project(cpu):
        project.write_organizations({acme: {"plan": "dev-pool", "projects": {"dev": {"requests.cpu": cpu}}}})

    limit_project("8")
    assert f"warning: {acme} would be below its usage: requests.cpu 4300m, but 6 is in use" in project.up()
    limit_project("1")
    assert "projects.dev.requests.cpu 1, but 6 is in use" in project.preview(fails=True)

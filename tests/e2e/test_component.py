"""`OrganizationQuota` in a program of someone else's."""

from kubedc_quota.quota import kinds
from kubedc_quota.quota.admission import PROTECTION_KEYS
from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.harness import create_workload, hard_of
from tests.support import PARTLY
from tools.sandbox.control_plane import Sandbox

PROGRAM = """
import pathlib, pulumi, pulumi_kubernetes as kubernetes
from kubedc_quota import load_catalogue
from kubedc_quota.components import OrganizationQuota

cluster = kubernetes.Provider("cluster", kubeconfig={kubeconfig!r}, enable_config_map_mutable=True)
opts = pulumi.ResourceOptions(provider=cluster)
namespace = kubernetes.core.v1.Namespace("ns", metadata={{"name": {name!r}}}, opts=opts)
opts = pulumi.ResourceOptions(provider=cluster, depends_on=[namespace])
quota = OrganizationQuota({name!r}, catalogue=load_catalogue("plans.yaml"), opts=opts, **{entry!r})
pulumi.export("status", quota.status)
"""


def declare(project, name, kubeconfig="", **entry):
    (project.folder / "__main__.py").write_text(PROGRAM.format(name=name, kubeconfig=str(kubeconfig), entry=entry))


def test_it_guards_stops_restores_repairs_and_lifts(project, sandbox, cluster, prefix, tmp_path):
    acme = f"{prefix}-acme"
    project.env["KUBECONFIG"] = str(sandbox.kubeconfig)
    trial = {"plan": "dev-pool", "subscription": "trialing", "ends_at": "2030-01-31"}
    declare(project, acme, **trial, now="2030-01-01")
    project.preview(f"--save-plan={tmp_path}/plan.json")
    project.up(f"--plan={tmp_path}/plan.json")
    assert all(map(cluster.get, PROTECTION_KEYS))
    assert project.outputs() == {"status": f"{PARTLY}, S3 user pending"}
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)

    def has():
        return (hard_of(cluster, acme) or {}).get("pods"), cluster.get(web)["spec"]["replicas"]

    declare(project, acme, **trial, now="2030-03-01")
    assert f"stop Deployment {acme}/web" in project.pulumi("up", "--yes")
    assert has() == ("0", 0)
    declare(project, acme, plan="dev-pool")
    project.up()
    cluster.patch(hrq_key(acme), {"spec": {"hard": {"pods": "999"}}})
    project.up()
    assert has() == ("100", 2)
    project.assert_settled()

    declare(project, acme, plan="pro-pool", settings={"owner": "another"})
    assert "An object of that name is someone else's" in project.up(fails=True)
    assert has() == ("100", 2)
    declare(project, acme, subscription="none")
    project.up()
    assert (has(), project.outputs()) == ((None, 2), {"status": "unlimited"})


def test_it_stops_nothing_in_a_cluster_that_its_provider_does_not_write_to(project, sandbox, cluster, tenant, prefix):
    acme, settings = tenant("acme"), {"owner": prefix, "awaitSeconds": 2}
    project.write_organizations({acme: {"plan": "dev-pool", "subscription": "canceled"}})
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=2)
    project.up()
    cluster.patch(web, {"spec": {"replicas": 2}})
    project.lose_state()
    with Sandbox() as other:
        declare(project, acme, other.kubeconfig, plan="dev-pool", subscription="canceled", settings=settings)
        assert "does not have the HRQ that this run's provider wrote" in project.up(fails=True)
    assert cluster.get(web)["spec"]["replicas"] == 2


def test_a_component_that_fails_raises_so_the_programs_own_exit_handlers_run(project, sandbox, cluster, prefix):
    project.env["KUBECONFIG"] = str(sandbox.kubeconfig)
    declare(project, f"{prefix}-acme", plan="dev-pool", settings={"awaitSeconds": 1})
    main, trace = project.folder / "__main__.py", project.folder / "exited"
    main.write_text(f"import atexit, pathlib\natexit.register(pathlib.Path('exited').touch)\n{main.read_text()}")
    with sandbox.paused("kube-controller-manager"):
        assert "is not enforced" in project.up(fails=True)
    assert trace.exists()
    assert project.outputs()["status"].startswith("not enforced")

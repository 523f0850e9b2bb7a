"""The example of a component in another program, as it stands in the repository."""

import shutil

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from tests.e2e.harness import await_enforcement, hard_of
from tests.support import ACME_HARD, PARTLY, ROOT


def test_a_namespace_and_its_quota_deploy_from_one_program(project, sandbox, cluster):
    shutil.copytree(ROOT / "plans", project.folder / "plans")
    project.folder = shutil.copytree(ROOT / "examples", project.folder / "examples") / "namespace-and-quota"
    project.env["KUBECONFIG"] = str(sandbox.kubeconfig)
    project.pulumi("up", "--yes")
    assert (hard_of(cluster, "acme"), project.outputs()) == (
        ACME_HARD,
        {"cpu": "10300m", "status": f"{PARTLY}, S3 user pending"},
    )
    await_enforcement(cluster, "acme")
    project.assert_settled()

    program = project.folder / "program.py"
    program.write_text(program.read_text().replace("pro-pool", "scale-pool"))
    assert set(project.steps().values()) == {"update"}
    program.write_text(program.read_text().replace("scale-pool", "scale-pol"))
    assert 'unknown plan "scale-pol". Did you mean "scale-pool"?' in project.preview(fails=True)
    project.pulumi("destroy", "--yes", "--skip-preview")
    assert cluster.get(ObjectKey(kinds.S3_USER, "rook-ceph", "acme"))

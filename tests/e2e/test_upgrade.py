"""What a release stored still opens. Each folder under recorded/ has a release's files and `pulumi stack export`.

Add a folder for each release, and never edit an old one.
"""

import json
import shutil
from pathlib import Path

import pytest

from tools.sandbox.tenants import create_tenant

RELEASES = sorted((Path(__file__).parent / "recorded").iterdir())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_todays_program_replaces_nothing_in_a_recorded_state(project, cluster, release):
    for name in ("acme-corp", "late-payer"):
        create_tenant(cluster, name, ["dev"])
    shutil.copytree(release, project.folder, dirs_exist_ok=True)
    state = (release / "state.json").read_text()
    [provider] = [each for each in json.loads(state)["deployment"]["resources"] if each["urn"].endswith("::cluster")]
    (project.folder / "state.json").write_text(state.replace(provider["inputs"]["clusterIdentifier"], cluster.uid))
    project.pulumi("stack", "import", "--file", "state.json")

    assert set(project.steps().values()) <= {"update"}
    # The same preview does see a replacement when there is one.
    organization = project.folder / "components" / "organization.py"
    organization.write_text(
        organization.read_text().replace("(ORGANIZATION_TYPE, name,", '("renamed:index:Quota", name,')
    )
    assert "delete" in project.steps().values()

"""A project with another name and another layout, as the real engine reads it."""

import os

import pytest

from tests.e2e.harness import Project


@pytest.mark.extended
def test_pulumi_and_quotactl_read_the_same_settings(tmp_path):
    project = Project(tmp_path / "project", os.devnull, renderTo="out")
    project.write_organizations({"acme": "pro-pool"})
    folder = project.folder
    for name in ("infra", "stacks"):
        (folder / name).mkdir()
    for name in ("__main__.py", "components", "plans.yaml", "organizations.yaml"):
        (folder / name).rename(folder / "infra" / name)
    (folder / "Pulumi.test.yaml").rename(folder / "stacks" / "Pulumi.test.yml")
    text = (folder / "Pulumi.yaml").read_text()
    (folder / "Pulumi.yaml").unlink()
    (folder / "Pulumi.yml").write_text(
        text.replace("name: kubedc-quota", "name: billing\nmain: infra\nstackConfigDir: stacks")
    )

    project.pulumi("config", "set", "organizationProjectsLimit", "5")
    project.pulumi("config", "set", "team", "platform")
    project.up()
    assert project.outputs()["organizations"]["acme"]["hard"]["requests.cpu"] == "8500m"
    assert "8500m" in project.quotactl("render").stdout

    project.pulumi("config", "set", "renderTo", "elsewhere")
    message = 'is "out", but billing:renderTo is "elsewhere"'
    assert message in project.preview(fails=True)
    assert message in project.quotactl("render").stderr

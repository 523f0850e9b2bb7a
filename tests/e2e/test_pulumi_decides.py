"""What the engine shows, refuses or leaves out is what the cluster gets, for each sort of change."""

import re
import sys

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey, labels_of
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key
from tests.e2e.harness import await_enforcement, create_workload, extended, hard_of
from tests.support import ROOT
from tools.toolchain.policy import policy_sdk

DEV, PRO = {"plan": "dev-pool"}, {"plan": "pro-pool"}
CANCELED = {**DEV, "subscription": "canceled"}
# The entry before and after, and then the HRQ's pods and the Deployment's replicas before and after.
CHANGES = {
    "plan": (DEV, PRO, ("100", 2), ("200", 2)),
    "cancel": (DEV, CANCELED, ("100", 2), ("0", 0)),
    "restore": (CANCELED, DEV, ("0", 0), ("100", 2)),
    "lift": (DEV, {"subscription": "none"}, ("100", 2), (None, 2)),
    "drift": (DEV, DEV, ("999", 2), ("100", 2)),
}


class Fleet:
    """Two organizations for each sort of change. The name of one begins the other's."""

    def __init__(self, project, cluster, tenant, suffixes):
        self.project, self.cluster = project, cluster
        project.configure(maxDisruptions=10)
        self.sorts = {tenant(sort + suffix): sort for sort in CHANGES for suffix in suffixes}
        self.short, self.long = (
            [name for name in self.sorts if name.endswith("-corp") == each] for each in (False, True)
        )
        for name in self.sorts:
            create_workload(cluster, kinds.DEPLOYMENT, name, "web", replicas=2)
        self.want()
        project.up()
        self.outputs = project.outputs()

    def want(self, *changed):
        self.project.write_organizations({name: CHANGES[sort][name in changed] for name, sort in self.sorts.items()})
        for name in (each for each in changed if self.sorts[each] == "drift"):
            self.cluster.patch(hrq_key(name), {"spec": {"hard": {"pods": "999"}}})
            await_enforcement(self.cluster, name)

    def has(self, name):
        replicas = self.cluster.get(ObjectKey(kinds.DEPLOYMENT, name, "web"))["spec"]["replicas"]
        return (hard_of(self.cluster, name) or {}).get("pods"), replicas

    def assert_changed(self, changed=(), unchanged=()):
        expected = {name: CHANGES[self.sorts[name]][2 + (name in changed)] for name in (*changed, *unchanged)}
        assert {name: self.has(name) for name in expected} == expected

    def assert_outputs_tell_what_is_in_force(self):
        told = self.project.outputs()["organizations"]
        assert {name: each["hard"] for name, each in told.items()} == {
            name: hard_of(self.cluster, name) or {} for name in self.sorts
        }

    def add_to_program(self, text):
        main = self.project.folder / "__main__.py"
        main.write_text(text + (ROOT / "__main__.py").read_text())


@pytest.fixture
def fleet(project, cluster, tenant):
    return Fleet(project, cluster, tenant, ["", "-corp"])


def documented(flag, name):
    """The manual's own pattern for one organization."""
    command = re.search(rf"pulumi up (--{flag} .*)", (ROOT / "docs" / "pulumi.md").read_text())[1]
    return [word.strip("'").replace("acme", name) for word in command.partition("#")[0].split()]


@pytest.mark.parametrize("flag", ["exclude", extended("target")])
def test_an_organization_is_taken_or_left_whole(fleet, project, flag):
    fleet.want(*fleet.sorts)
    flags = [word for name in fleet.short for word in documented(flag, name)]
    taken, left = (fleet.short, fleet.long) if flag == "target" else (fleet.long, fleet.short)
    for output in (project.preview(*flags), project.up(*flags)):
        assert "5 organizations change; 5 unchanged." in output
        assert f"in whole or in part (5): {', '.join(sorted(left))}." in output
        assert sorted(re.findall(r"(\S+) \(\w+\): (?:stop|restore) Deployment", output)) == taken[1:3]
    fleet.assert_changed(taken, left)
    fleet.assert_outputs_tell_what_is_in_force()
    assert project.outputs()["summary"]["revenue"] == {"EUR": "163.00"}
    project.up()
    fleet.assert_changed(fleet.sorts)
    project.assert_settled()


def test_workloads_are_not_stopped_or_restored_without_their_quota(fleet, project):
    fleet.want(*fleet.short[1:3])
    output = project.up("--exclude", "**-plan-quota")
    fleet.assert_changed(unchanged=fleet.short[1:3])
    assert "does not have the HRQ that this run's provider wrote" in output
    assert "its HRQ is still that of a canceled organization" in output


def policy_pack(folder, source):
    """Our language host cannot start a pack's folder, and Pulumi takes an executable file too."""
    (pack := folder / "pack").write_text(
        f"#!{sys.executable}\nimport sys\nsys.path.append({str(policy_sdk())!r})\n{source}"
    )
    pack.chmod(0o755)
    return f"--policy-pack={pack}"


FORBIDDING = """
from pulumi_policy import *

def validate(args, report_violation):
    if args.name == {0!r} + "-plan-quota" or (args.name == {0!r} + "-workloads" and "work" in args.props):
        report_violation("Not this one.")

PolicyPack("test", [ResourceValidationPolicy("frozen", "Frozen.", validate)], EnforcementLevel.MANDATORY)
"""


def test_what_a_mandatory_policy_forbids_is_not_done(project, cluster, tenant, tmp_path):
    fleet = Fleet(project, cluster, tenant, [""])
    for name in fleet.sorts:
        fleet.want(name)
        assert "Not this one." in project.up(policy_pack(tmp_path, FORBIDDING.format(name)), fails=True)
        fleet.assert_changed(unchanged=[name])
        assert cluster.get(eip_quota_key(name))["data"] == {"limit": "0" if fleet.sorts[name] == "restore" else "1"}


@pytest.mark.extended
def test_the_example_pack_puts_a_ceiling_on_an_organization(project, cluster, tenant, tmp_path):
    acme, pack = tenant("acme"), policy_pack(tmp_path, (ROOT / "policy" / "__main__.py").read_text())
    project.write_organizations({acme: "dev-pool"})
    project.pulumi("up", "--yes", pack)
    before = [cluster.get(key(acme))["metadata"]["labels"] for key in (hrq_key, limit_range_key)]
    for entry, said in [
        ({"plan": "scale-pool", "grants": [{"cpu": 48}]}, "would get requests.cpu 64300m, and the ceiling is 64."),
        ({"subscription": "none"}, "would have no quota at all."),
    ]:
        project.write_organizations({acme: entry})
        assert f"{acme} {said}" in project.pulumi("up", "--yes", pack, fails=True)
        assert [cluster.get(key(acme))["metadata"]["labels"] for key in (hrq_key, limit_range_key)] == before


def test_a_saved_plan_is_a_limit_and_one_that_still_fits_is_green(project, cluster, tenant, tmp_path):
    fleet, plan = Fleet(project, cluster, tenant, [""]), tmp_path / "plan.json"
    project.preview(f"--save-plan={plan}")
    project.up(f"--plan={plan}")
    for name in fleet.sorts:
        fleet.want(name)
        assert re.search("violates plan|not allowed by the plan", project.up(f"--plan={plan}", fails=True))
        fleet.assert_changed(unchanged=[name])

    fleet.want(*fleet.sorts)
    cluster.delete(eip_quota_key(fleet.short[0]))
    project.preview(f"--save-plan={plan}")
    cluster.patch(ObjectKey(kinds.DEPLOYMENT, fleet.short[1], "web"), {"spec": {"replicas": 3}})
    project.up(f"--plan={plan}", "--continue-on-error")
    fleet.assert_changed(fleet.sorts)
    fleet.assert_outputs_tell_what_is_in_force()
    project.assert_settled()


TRANSFORM = """
import pulumi

def transform(args):
    if args.type_.startswith("kubernetes:"):
        args.props["metadata"]["labels"]["team"] = "red"
    if args.name.startswith({frozen!r}):
        args.opts.ignore_changes = [*(args.opts.ignore_changes or ()), "spec", "data", "metadata.labels", "work"]
    return pulumi.ResourceTransformResult(args.props, args.opts)

pulumi.runtime.register_resource_transform(transform)
"""


def test_a_transform_is_in_every_write_and_a_repair_shows_on_its_object(project, cluster, tenant):
    fleet = Fleet(project, cluster, tenant, [""])
    fleet.add_to_program(TRANSFORM.format(frozen=()))
    project.up()
    assert project.quotactl("apply", "--yes").stdout == "Nothing to do.\n"
    fleet.want(drifted := fleet.short[-1])
    assert project.steps() == {f"{drifted}-plan-quota": "update"}
    fleet.want(*fleet.sorts)
    cluster.delete(eip_quota_key(drifted))
    project.up()
    fleet.assert_changed(fleet.sorts)
    objects = [cluster.get(key(name)) for name in fleet.sorts for key in (hrq_key, eip_quota_key)]
    assert [labels_of(each).get("team") for each in objects if each] == ["red"] * 8
    project.assert_settled()


@pytest.mark.extended
def test_what_ignore_changes_names_is_not_changed(fleet, project):
    fleet.add_to_program(TRANSFORM.format(frozen=tuple(f"{name}-" for name in fleet.long)))
    fleet.want(*fleet.sorts)
    output = project.up()
    assert f"in whole or in part (5): {', '.join(sorted(fleet.long))}." in output
    fleet.assert_changed(fleet.short, fleet.long)
    fleet.assert_outputs_tell_what_is_in_force()
    status = project.outputs()["status"]
    assert [status[name].startswith("not enforced") for name in fleet.long] == [True, True, True, False, True]

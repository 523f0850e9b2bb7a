import json
import random

import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key
from tests.e2e.faults import fingerprint
from tests.e2e.harness import create_workload, extended, hard_of


def apply(project, *flags):
    result = project.quotactl("apply", "--yes", "-o", "json", *flags)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_only_what_differs_is_touched_and_the_outputs_stay_whole(project, cluster, tenant):
    first, second = tenant("a"), tenant("b")
    project.write_organizations({first: "dev-pool", second: "dev-pool"})
    assert "pulumi stack init" in project.quotactl("apply", "--yes").stderr
    project.create_stack()
    assert apply(project)["partial"] is False
    assert apply(project)["applied"] is False

    project.write_organizations({first: {"plan": "dev-pool", "addons": {"turbo-x1": 1}}, second: "dev-pool"})
    declined = project.quotactl("apply", stdin="n\n")
    assert (declined.returncode, hard_of(cluster, first)["requests.cpu"]) == (1, "4300m")
    assert f"update HierarchicalResourceQuota {first}/plan-quota: requests.cpu 4300m -> 6300m" in declined.stdout
    assert project.quotactl("apply", stdin="y\n").returncode == 0
    assert hard_of(cluster, first)["requests.cpu"] == "6300m"
    outputs = project.outputs()
    assert {name: each["hard"]["requests.cpu"] for name, each in outputs["organizations"].items()} == {
        first: "6300m",
        second: "4300m",
    }
    assert outputs["summary"]["revenue"] == {"EUR": "47.00"}
    project.assert_settled()

    project.write_organizations({first: "dev-pool"})
    refused = project.quotactl("apply", "--yes")
    assert (refused.returncode, hard_of(cluster, first)["requests.cpu"]) == (1, "6300m")
    assert "no longer listed" in refused.stderr


@pytest.mark.extended
def test_pulumi_is_started_only_when_there_is_work(project, cluster, tenant, tmp_path):
    name, without_pulumi = tenant("a"), {"PATH": str(tmp_path)}
    project.write_organizations({name: "dev-pool"})
    project.up()
    assert project.quotactl("apply", "--yes", env=without_pulumi).stdout == "Nothing to do.\n"

    project.write_organizations({name: "pro-pool"})
    failed = project.quotactl("apply", "--yes", env=without_pulumi)
    assert (failed.returncode, hard_of(cluster, name)["requests.cpu"]) == (2, "4300m")
    assert "Cannot run `pulumi`" in failed.stderr


@pytest.mark.extended
def test_a_partial_plan_cannot_be_run_again_without_its_targets(project, sandbox, tenant, tmp_path):
    first, second = tenant("a"), tenant("b")
    project.configure(retain=False)
    project.write_organizations({first: "dev-pool", second: "dev-pool"})
    project.up()
    main, copy = project.folder / "__main__.py", tmp_path / "handover"
    plain = main.read_text()
    main.write_text(f"{plain}\nimport os, shutil\nshutil.copytree(os.environ['KUBEDC_QUOTA_ROLLOUT'], {str(copy)!r})")
    project.write_organizations({first: "pro-pool", second: "dev-pool"})
    assert apply(project)["partial"]
    main.write_text(plain)
    before = fingerprint(sandbox), project.outputs()
    assert "is for `quotactl apply` to set" in project.up(env={"KUBEDC_QUOTA_ROLLOUT": str(copy)}, fails=True)
    assert (fingerprint(sandbox), project.outputs()) == before


class RandomEdits:
    """Changes to the files, the settings and the cluster, as operators and tenants make them."""

    def __init__(self, seed, project, cluster, organizations):
        self.random, self.project, self.cluster = random.Random(seed), project, cluster
        self.entries = {name: {"plan": "dev-pool"} for name in organizations}
        self.plans = {}

    def make_some(self):
        edits = [
            self.plan,
            self.state,
            self.state,
            self.addons,
            self.projects,
            self.catalogue,
            self.tamper,
            self.setting,
        ]
        for edit in self.random.sample(edits, self.random.randint(1, 4)):
            edit(self.random.choice(list(self.entries)))
        self.project.write_plans(self.plans)
        self.project.write_organizations(self.entries)

    def plan(self, name):
        self.entries[name]["plan"] = self.random.choice(["dev-pool", "pro-pool", "scale-pool"])

    def state(self, name):
        self.entries[name]["subscription"] = self.random.choice(["active", "past_due", "suspended", "canceled", "none"])

    def addons(self, name):
        self.entries[name]["addons"] = {"turbo-x1": self.random.randint(0, 3)}

    def projects(self, name):
        self.entries[name]["projects"] = {} if self.entries[name].get("projects") else {"dev": {"pods": 20}}

    def catalogue(self, _):
        field, values = self.random.choice([("pods", [50, 1000]), ("price", [5, 6]), ("limitRange.maxCPU", ["2", "3"])])
        self.plans[f"plans.{self.random.choice(['dev-pool', 'pro-pool'])}.{field}"] = self.random.choice(values)

    def setting(self, _):
        self.project.configure(
            organizationProjectsLimit=self.random.randint(1, 4), takeOver=[str(self.random.random())]
        )

    def tamper(self, name):
        if self.cluster.get(hrq_key(name)):
            self.cluster.patch(hrq_key(name), {"spec": {"hard": {self.random.choice(["pods", "secrets"]): "77"}}})
            self.cluster.delete(self.random.choice([hrq_key, limit_range_key, eip_quota_key])(name))


@pytest.mark.parametrize("seed", [extended(1), 3])
def test_after_any_edits_a_full_preview_is_empty(project, cluster, tenant, seed):
    if seed == 3:
        project.env["PULUMI_DIY_BACKEND_GZIP"] = "true"  # So the state is read by export, as on any other backend.
    organizations = [tenant(name, ["dev"]) for name in ("a", "b", "c")]
    for name in organizations:
        create_workload(cluster, kinds.DEPLOYMENT, f"{name}-dev", "web", replicas=1)
    edits = RandomEdits(seed, project, cluster, organizations)
    project.write_organizations(edits.entries)
    project.up()
    for _ in range(6):
        edits.make_some()
        assert apply(project)["partial"]
        project.assert_settled()
    assert apply(project)["applied"] is False
    assert project.quotactl("drift").returncode == 0
    project.assert_settled("--refresh")


def test_the_program_refuses_changes_other_than_those_that_were_shown(project, cluster, tenant):
    acme = tenant("acme")
    project.write_organizations({acme: "dev-pool"})
    project.up()
    project.write_organizations({acme: "pro-pool"})
    main = project.folder / "__main__.py"
    edit = "import pathlib\nfile = pathlib.Path('organizations.yaml')\n"
    main.write_text(f"{edit}file.write_text(file.read_text().replace('pro-', 'scale-'))\n{main.read_text()}")
    refused = project.quotactl("apply", "--yes")
    assert (refused.returncode, hard_of(cluster, acme)["requests.cpu"]) == (2, "4300m")
    assert refused.stderr.endswith("Things changed after the plan was shown, so nothing was applied. Run it again.\n")

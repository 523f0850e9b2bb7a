"""Runs the report commands on a project in a subfolder of a git repository."""

import json
import shutil

import pytest
from typer.testing import CliRunner

from kubedc_quota.cli.main import app
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.errors import QuotaError
from kubedc_quota.reports.doctor.context import Context
from kubedc_quota.reports.doctor.tenants import suspensions
from kubedc_quota.sources.stack import Stack
from tests.memory.world import World
from tests.reports.support import commit, git
from tests.support import NOW, ROOT, as_yaml, plans_data, settings_with


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = tmp_path / "billing"
    (folder / "plans").mkdir(parents=True)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path.parent))
    shutil.copy(ROOT / "Pulumi.yaml", folder)
    configure(folder)
    write_plans(folder)
    write_organizations(folder, acme={"plan": "pro-pool", "addons": {"turbo-x1": 1}}, core={"plan": "dev-pool"})
    return folder


def configure(folder, stack="dev", **settings):
    settings = {"organizations": "organizations.yaml", "renderTo": "out", **settings}
    config = {f"kubedc-quota:{key}": value for key, value in settings.items()}
    (folder / f"Pulumi.{stack}.yaml").write_text(as_yaml({"config": config}))


def write_plans(folder, changes=None):
    (folder / "plans" / "plans.yaml").write_text(as_yaml(plans_data(changes)))


def write_organizations(folder, **organizations):
    (folder / "organizations.yaml").write_text(as_yaml({"organizations": organizations}))


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def report(*arguments):
    result = run(*arguments, "-o", "json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def effects(impact):
    return {name: group["effect"] for group in impact["groups"] for name in group["organizations"]}


def failure(*arguments):
    with pytest.raises(QuotaError) as caught:
        run(*arguments)
    return caught.value.exit_code, str(caught.value)


def test_explain_shows_the_guides_worked_example(project):
    lines = [" ".join(line.split()) for line in run("explain", "acme").stdout.splitlines()]
    assert lines[:6] == [
        "acme on pro-pool: active",
        "",
        "pro-pool turbo-x1 3 projects requests limits (x2)",
        "cpu 8 2 300m 10300m 20600m",
        "memory 24Gi 4Gi 384Mi 29056Mi 58112Mi",
        "storage 160Gi 20Gi 180Gi",
    ]
    assert "monthly price 58.00 EUR pro-pool at 49 + 1 x turbo-x1 at 9" in lines


def test_explain_says_when_grace_ends_and_keeps_the_full_quota_apart(project):
    write_organizations(project, late={"plan": "dev-pool", "subscription": "suspended", "suspendedAt": "2026-03-01"})
    arguments = ("explain", "late", "--now", "2026-03-05")
    assert run(*arguments).stdout.startswith(
        "late on dev-pool: suspended; grace ends 2026-03-08T00:00:00Z, in 3 days\n"
    )
    explained = report(*arguments)
    assert explained["hard"]["requests.cpu"] == "500m"
    assert explained["derivations"]["cpu"] == {
        "plan": "4",
        "addons": {},
        "overhead": "300m",
        "requests": "4300m",
        "limits": "12900m",
    }


def test_explain_says_that_no_subscription_is_no_limit(project):
    write_organizations(project, free={"subscription": "none"})
    assert "nothing is limited" in run("explain", "free").stdout


@pytest.mark.parametrize("shard", ["1/2", "2/2"])
def test_explain_finds_an_organization_from_any_shard(project, shard):
    assert report("explain", "core", "--set", f"shard={shard}")["plan"] == "dev-pool"


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["explain", "acne"], 2, 'unknown organization "acne". Did you mean "acme"?'),
        (["usage"], 2, "This stack renders to out and has no cluster."),
        (["doctor"], 2, "This stack renders to out and has no cluster."),
        (["usage", "acme", "-o", "html"], 2, "The HTML page shows the whole fleet."),
        (["capacity", "--overcommit", "0"], 1, '--overcommit: "0" is not a ratio above 0.'),
        (["impact"], 2, "so run it in a git checkout"),
    ],
)
def test_a_report_that_cannot_run_says_why(project, arguments, code, message):
    exit_code, text = failure(*arguments)
    assert exit_code == code and message in text


@pytest.mark.parametrize("ref", ["nope", "--output=stolen", "-h", "HEAD:billing", "", "^HEAD"])
def test_a_base_that_is_no_commit_is_refused(project, ref):
    commit(project.parent)
    exit_code, text = failure("impact", f"--base={ref}")
    assert exit_code == 2 and "is not a commit here" in text


def test_impact_reads_the_settings_of_the_base_and_leaves_the_checkout_alone(project):
    base = commit(project.parent)
    configure(project, organizationProjectsLimit=5)
    commit(project.parent)
    impact = report("impact", "--base", base)
    assert impact["groups"][1]["changes"][0] == {"field": "requests.cpu", "before": "4300m", "after": "4500m"}
    assert git(project, "status", "--porcelain") == ""


def test_a_file_that_moved_is_no_change(project):
    commit(project.parent)
    (project / "organizations.yaml").rename(project.parent / "tenants.yaml")
    configure(project, organizations="../tenants.yaml")
    impact = report("impact")
    assert (impact["unchanged"], impact["settings"], impact["notes"]) == (2, [], [])


def test_a_linked_file_is_read_as_it_was_at_the_base(project):
    (project / "plans" / "plans.yaml").rename(project.parent / "shared.yaml")
    (project / "plans" / "plans.yaml").symlink_to("../../shared.yaml")
    commit(project.parent)
    write_plans(project, {"plans.dev-pool.pods": 101})
    assert effects(report("impact")) == {"core": "gains"}


@pytest.mark.parametrize("absolute", [False, True])
def test_impact_needs_no_project(project, absolute):
    commit(project.parent)
    write_plans(project, {"plans.dev-pool.pods": 101})
    prefix = f"{project}/" if absolute else ""
    impact = report("impact", "--plans", f"{prefix}plans", "--organizations", f"{prefix}organizations.yaml")
    assert effects(impact) == {"core": "gains"}


def test_a_project_that_is_not_in_the_base_is_all_new(project):
    git(project.parent, "init", "--quiet")
    git(project.parent, "commit", "--allow-empty", "--message", "Nothing yet")
    impact = report("impact")
    assert (effects(impact), impact["revenue"]["EUR"]["change"]) == ({"acme": "new", "core": "new"}, "77.00")


def test_a_change_that_fixes_an_invalid_base_gets_a_report_with_unknown_revenue(project):
    write_plans(project, {"plans.dev-pool.requests.memory": "8GB"})
    commit(project.parent)
    write_plans(project)
    impact = report("impact")
    assert (impact["base"]["valid"], impact["revenue"]) == (False, None)
    assert " new: plans/plans.yaml:" in impact["notes"][0]


def test_splitting_a_stack_into_shards_changes_no_organization(project):
    commit(project.parent)
    configure(project, shard="1/2")
    configure(project, "dev-2", shard="2/2")
    halves = [report("impact", "--stack", stack) for stack in ("dev", "dev-2")]
    assert [half["changed"] for half in halves] == [0, 0]
    assert sum(half["unchanged"] for half in halves) == 2


def test_impact_without_its_cluster_still_reports_and_says_what_it_did_not_check(project):
    configure(project, renderTo="")
    commit(project.parent)
    write_plans(project, {"plans.dev-pool.pods": 5})
    result = run("impact", "-o", "markdown")
    assert result.exit_code == 0
    assert "No cluster was read, so these may not fit: `core`." in result.stdout
    assert "Usage is not checked." in result.stderr
    assert run("impact", "--offline").stderr == ""


def test_impact_exits_1_for_an_organization_that_was_dropped(project):
    configure(project, renderTo="")
    commit(project.parent)
    write_organizations(project, core={"plan": "dev-pool"})
    assert run("impact").exit_code == 1


def test_impact_follows_a_project_whose_files_have_moved_since_the_base(project):
    (project / "then").mkdir()
    configure(project, organizationProjectsLimit=5)
    (project / "Pulumi.dev.yaml").rename(project / "then" / "Pulumi.dev.yml")
    (project / "Pulumi.yaml").unlink()
    (project / "Pulumi.yml").write_text("name: billing\nstackConfigDir: then")
    base = commit(project.parent)

    (project / "Pulumi.yml").unlink()
    (project / "Pulumi.yaml").write_text("name: billing\nmain: infra")
    configure(project)
    (project / "infra").mkdir()
    for name in ("plans", "organizations.yaml"):
        (project / name).rename(project / "infra" / name)
    assert "10500m → 10300m" in run("impact", "--base", base).stdout


def test_usage_explain_and_doctor_know_whom_a_hold_keeps_canceled(project, monkeypatch):
    world = World("acme").deploy({"acme": {"plan": "dev-pool", "subscription": "canceled"}})
    monkeypatch.setattr(Cluster, "connect", lambda *_, **__: world)
    configure(project, renderTo="", liveGrants=True)
    write_organizations(project, acme={"plan": "dev-pool", "hold": "abuse"})
    usage = report("usage", "acme")
    assert (usage["state"], usage["outdated"], report("explain", "acme")["state"]) == ("canceled", False, "canceled")
    context = Context(world, Stack("dev", project, settings_with(organizations="organizations.yaml")), NOW)
    assert list(suspensions.run(context)) == []

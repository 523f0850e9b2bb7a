"""Moving in, moving between plans, and leaving."""

import json
import random
import re
from datetime import UTC, datetime, timedelta
from unittest import mock

import pytest
import yaml

from kubedc_quota.cluster.access import identity as identity_of
from kubedc_quota.cluster.client import concurrently
from kubedc_quota.cluster.subscriptions import annotate, organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.kinds import ObjectKey, annotations_of, dig
from kubedc_quota.quota.manifests import hrq_key, organization_manifests, project_quota_key
from tests.e2e.harness import (
    await_enforcement,
    billing,
    create_pod,
    create_workload,
    eventually,
    extended,
    hard_of,
    used_of,
)
from tests.e2e.watching import cpu_becomes
from tests.reports.support import commit, fleet_of, git
from tests.support import ROOT
from tools.sandbox.tenants import create_tenant

PLANS = ("dev-pool", "pro-pool", "scale-pool")
EDITS = {
    "requests.cpu": ["13", "9500m"],
    "limits.cpu": ["77", "32001m"],
    "requests.memory": ["30G", "100Gi"],
    "limits.memory": ["200Gi"],
    "requests.storage": ["2Ti"],
    "pods": ["7", "0"],
    "services.loadbalancers": ["1"],
    "secrets": ["40"],
    "requests.nvidia.com/gpu": ["2"],
}


def as_kube_dc_writes(name, entry):
    fleet = fleet_of({name: entry})
    objects = [
        each for each in organization_manifests(fleet.entitlements[name], fleet.settings) if each["kind"] != "ConfigMap"
    ]
    for each in objects:
        each["metadata"]["labels"] = {names.AUTO_MANAGED: "true", names.PLAN_ID: entry["plan"]}
    return objects


def edit_at_random(objects, rng):
    limit_range, hrq, user = (each["spec"] for each in objects)
    for key in rng.sample(sorted(EDITS), rng.randrange(4)):
        hrq["hard"] |= {key: rng.choice(EDITS[key])}
    for key in rng.sample(sorted(hrq["hard"]), rng.randrange(3)):
        del hrq["hard"][key]
    container, pod, claim = limit_range["limits"]
    edits = [
        lambda: container["max"].update(cpu="48"),
        lambda: container["min"].pop("memory"),
        lambda: pod["max"].pop("cpu"),
        lambda: claim["max"].update(storage="3Ti"),
        lambda: user["quotas"].update(maxSize="1500Mi", maxBuckets=5),
        lambda: user["quotas"].update(maxSize="7Ti"),
    ]
    for edit in rng.sample(edits, rng.randrange(3)):
        edit()


def limits(cluster, keys):
    found = concurrently(cluster.get, keys)
    return [{field: dig(each, "spec", field) for field in ("hard", "limits", "quotas")} for each in found]


@pytest.mark.extended
def test_import_and_takeover_leave_every_limit_as_it_was(project, cluster, sandbox, tenant, reader):
    rng, objects = random.Random(20), []
    for number in range(16):
        entry = {"plan": rng.choice(PLANS), "addons": {"turbo-x1": rng.randrange(2)}}
        addons = json.dumps([{"addonId": "turbo-x1", "quantity": entry["addons"]["turbo-x1"]}])
        name = tenant(f"o{number}", ["dev"] * (number < 3), billing(entry["plan"], addons=addons) if number % 5 else {})
        edit_at_random(own := as_kube_dc_writes(name, entry), rng)
        key = project_quota_key(f"{name}-dev")
        quota = {
            "apiVersion": "v1",
            "kind": "ResourceQuota",
            "metadata": {"name": key.name, "namespace": key.namespace},
        }
        objects += [*own, *[quota | {"spec": {"hard": {"pods": "3", "cpu": "2"}}}] * (number < 3)]
    stray = as_kube_dc_writes(tenant("stray"), {"plan": "dev-pool"})
    sandbox.apply([*objects, *stray])
    before = limits(cluster, keys := list(map(ObjectKey.of, objects)))

    imported = project.quotactl("import", env=reader)
    assert f"{ObjectKey.of(stray[1])} belongs to no Organization" in imported.stderr
    assert "no entry can" not in imported.stderr
    (project.folder / "organizations.yaml").write_text(imported.stdout)
    assert "would change 0 limits" in project.quotactl("drift").stdout
    project.configure(takeOver=["*"])
    preview = project.preview()
    assert ("Keeps its limits (16)" in preview, re.findall("Loses|Gains|deleted|outside Pulumi", preview)) == (True, [])
    project.up()
    assert limits(cluster, keys) == before
    assert project.quotactl("import").stdout == imported.stdout
    checks = {each["check"]: each for each in json.loads(project.quotactl("doctor", "-o", "json").stdout)["checks"]}
    entries = yaml.safe_load(imported.stdout)["organizations"]
    assert all(name in checks["eip-enforced"]["details"][0] for name in entries)

    first = min(entries)
    entries[first].setdefault("overrides", {})["requests.storage"] = "5Gi"
    project.write_organizations(entries)
    preview = project.preview()
    assert re.search(rf"Loses \(1\).*\n.*{first}: requests.storage \S+ -> ", preview)
    assert "outside Pulumi" not in preview


@pytest.mark.extended
def test_sixty_move_in_waves_and_three_that_do_not_fit_stay(project, cluster, tenant):
    fleet = sorted(concurrently(lambda number: tenant(f"o{number:02}"), range(60)))
    project.env["PULUMI_SKIP_CHECKPOINTS"] = "true"
    file = project.folder / "organizations.yaml"
    file.write_text("organizations:\n" + "".join(f"  {name}:  # a note\n    plan: pro-pool\n" for name in fleet))
    project.configure(objectStore={"enabled": False})
    project.up()
    for name in (large := fleet[1:4]):
        await_enforcement(cluster, name)
        concurrently(lambda _, name=name: create_pod(cluster, name, "2", "64Mi"), range(3))
    eventually(lambda: all(used_of(cluster, name).get("pods") == "3" for name in large))
    eventually(lambda: all(len(used_of(cluster, name)) == 7 for name in fleet))
    commit(project.folder)

    def moved():
        return [name for name in fleet if hard_of(cluster, name)["requests.cpu"] == "4300m"]

    move = ("move", "--from", "pro-pool", "--to", "dev-pool")
    said = project.quotactl(*move, "--limit", "5", stdin="y\n").stdout
    assert re.findall(r"(\S+) stays: it does not fit: .*requests.cpu: 4300m allowed, 6 in use", said) == large
    assert git(project.folder, "diff", "--numstat").split() == ["5", "5", "organizations.yaml"]
    project.up()
    assert moved() == (first := [fleet[0], *fleet[4:8]])

    commit(project.folder)
    day = (datetime.now(UTC) + timedelta(days=3)).date()
    scheduled = project.quotactl(*move, "--at", str(day), "--yes")
    assert (
        scheduled.returncode,
        f"On {day}: The brake blocks these changes: 52 organizations" in scheduled.stderr,
    ) == (0, True)
    assert git(project.folder, "diff", "--numstat").split() == ["52", "0", "organizations.yaml"]
    assert f"it moves to dev-pool on {day}" in project.up()
    assert moved() == first
    held = project.quotactl("apply", "--yes", "--now", str(day))
    assert (held.returncode, moved()) == (1, first)
    project.configure(allowDisruptions=re.findall(r"confirm:\w+", held.stderr)[:1])
    assert project.quotactl("apply", "--yes", "--now", str(day)).returncode == 0
    assert sorted({*fleet} - {*moved()}) == large


def test_with_live_annotations_move_patches_them_and_watch_wakes_for_the_date(
    project, cluster, sandbox, tenant, identity, start_watch
):
    acme, paid = (tenant(each, [], billing("dev-pool", overrides='{"pods":9}')) for each in ("acme", "paid"))
    annotate(cluster, paid, lambda _: {names.PROVIDER_IDS[0]: "sub_1"})
    project.configure(organizations="cluster")
    start_watch()
    cpu_becomes(cluster, acme, "4300m")
    await_enforcement(cluster, acme)
    soon = format_time(datetime.now(UTC) + timedelta(seconds=12))
    said = project.quotactl("move", "--from", "dev-pool", "--to", "pro-pool", "--at", soon, "--yes")
    assert f"{paid} stays: a payment provider sets its plan" in said.stdout
    assert hard_of(cluster, acme)["requests.cpu"] == "4300m"
    cpu_becomes(cluster, acme, "8300m")
    moved = billing("pro-pool", overrides='{"pods":9}', changed_by=mock.ANY)
    eventually(lambda: annotations_of(cluster.get(organization_key(acme))) == moved)
    assert [hard_of(cluster, each)["pods"] for each in (acme, paid)] == ["9", "9"]


@pytest.mark.parametrize("live", [False, extended(True)], ids=["files", "annotations"])
def test_a_customer_leaves_with_every_run_green(project, cluster, tenant, live):
    acme, other = tenant("acme", ["dev"], billing("dev-pool")), tenant("other", [], billing("dev-pool"))
    web = create_workload(cluster, kinds.DEPLOYMENT, acme, "web", replicas=1)
    entry = {"plan": "dev-pool", "projects": {"dev": {"pods": 5}}}
    project.configure(**({"organizations": "cluster"} if live else {}))

    def green(entries):
        project.write_organizations({other: "dev-pool", **entries})
        project.pulumi("up", "--yes")
        drift, doctor = project.quotactl("drift"), project.quotactl("doctor")
        assert (drift.returncode, doctor.returncode) == (0, 0), drift.stdout + doctor.stdout
        return drift.stdout

    green({acme: entry})
    annotate(cluster, acme, lambda _: billing("dev-pool", "canceled"))
    green(canceled := {acme: {**entry, "subscription": "canceled"}})
    assert cluster.get(web)["spec"]["replicas"] == 0
    for name in (f"{acme}-dev", acme):
        cluster.delete(namespace := ObjectKey(kinds.NAMESPACE, "", name))
        eventually(lambda namespace=namespace: not cluster.get(namespace))
        green(canceled)
    assert f"customers who have left: {acme}" in green({})
    assert dig(cluster.get(ObjectKey(kinds.S3_USER, "rook-ceph", acme)), "spec", "quotas", "maxSize") == "0"


def test_an_organization_that_pays_and_is_not_listed_so_is_named(project, sandbox, tenant):
    acme, forgotten = (tenant(each, [], billing("pro-pool")) for each in ("acme", "forgotten"))
    project.write_organizations({acme: "dev-pool"})
    said = [project.up(), project.quotactl("drift").stderr, (doctor := project.quotactl("doctor", "-o", "json")).stdout]
    differs = f"{acme} (annotated pro-pool, active; listed dev-pool, active): the files count"
    assert all(differs in each and f"{forgotten}: a subscription is in their annotations" in each for each in said)
    assert doctor.returncode == 1
    exported = project.quotactl("export", "--yes", env={"KUBECONFIG": str(sandbox.kubeconfig)})
    assert (exported.returncode, f"{forgotten}: no file lists it" in exported.stderr) == (1, True)
    assert acme not in project.quotactl("drift").stderr


def test_the_page_on_moving_in_prints_what_it_says(project, cluster, sandbox):
    for name, cpu in (("acme", None), ("globex", "20")):
        create_tenant(cluster, name, [], billing("pro-pool"))
        objects = as_kube_dc_writes(name, {"plan": "pro-pool"})
        objects[1]["spec"]["hard"] |= {"requests.cpu": cpu, "limits.cpu": "40"} if cpu else {}
        sandbox.apply(objects)
    saved = {"annotations": {f"{names.BILLING}pre-suspend-replicas": "3"}}
    web = create_workload(cluster, kinds.DEPLOYMENT, "acme", "web", saved, replicas=0)
    (project.folder / "organizations").mkdir()
    project.configure("prod", organizations="organizations/prod.yaml")
    project.create_stack("prod")
    assert follow(project, (ROOT / "docs" / "moving-in.md").read_text()) > 6
    assert hard_of(cluster, "globex")["requests.cpu"] == "20"
    checks = json.loads(project.quotactl("doctor", "-o", "json", stack="prod").stdout)["checks"]
    assert [
        (each["status"], str(web) in each["details"][0]) for each in checks if each["check"] == "kube-dc-stops"
    ] == [("failed", True)]


def test_the_everyday_tasks_print_what_they_say(project, cluster, sandbox):
    for name in ("acme-corp", "fresh-start", "spammer"):
        create_tenant(cluster, name, ["dev"] if name == "acme-corp" else [], {})
    acme = {"plan": "dev-pool", "projects": {"dev": {"pods": 5}}}
    project.write_organizations({"acme-corp": acme, "fresh-start": {"subscription": "none"}, "spammer": "dev-pool"})
    project.configure("prod", owner="tasks")
    project.up(stack="prod")
    commit(project.folder)
    # The page has its dates in 2027 and 2028, which must lie ahead.
    ahead = datetime.now(UTC).year - 2025
    page = re.sub(
        r"\b202[78](?=-\d\d-)", lambda year: str(int(year[0]) + ahead), (ROOT / "docs" / "tasks.md").read_text()
    )
    page = page.replace("2026-11", f"{datetime.now(UTC):%Y-%m}")
    before, heading, after = page.partition("## Change from files to annotations")
    project.env["KUBECONFIG"] = str(sandbox.kubeconfig)
    assert follow(project, before) > 8
    project.up(stack="prod")

    keys = [hrq_key("acme-corp"), hrq_key("fresh-start"), hrq_key("spammer"), project_quota_key("acme-corp-dev")]

    def found():
        history = json.loads(project.quotactl("history", "-o", "json", stack="prod").stdout)["entries"]
        return limits(cluster, keys), history

    as_files_left_it = found()
    assert follow(project, heading + after) > 2
    assert found() == as_files_left_it
    assert as_files_left_it[0][-1]["hard"] == {"pods": "5"}

    assert project.quotactl("set", "acme-corp", "price=45", "--yes", stack="prod").returncode == 0
    project.up(stack="prod")
    *_, last = (entry for entry in found()[1] if entry["organization"] == "acme-corp")
    assert (last["source"], last["why"]) == ("operator", "quotactl set price; migration")
    assert last["labels"] == {"customer": "C-1042"}
    assert last["who"] == identity_of(cluster).username


def follow(project, page):
    """Runs each `sh` block. Each line of a `text` block must be in the output before it. Returns how many there are."""
    blocks, output = re.findall(r"```(sh|text)\n(.*?)```", page, re.DOTALL), ""
    for language, block in blocks:
        if language == "sh":
            agreeing = f'quotactl() {{ echo y | command quotactl "$@"; }}\n{block}'
            output, _ = (shell := project.start("bash", "-ec", agreeing)).communicate()
            assert shell.returncode == 0, output
        else:
            assert [line for line in block.splitlines() if line not in output] == [], output
    return len(blocks)

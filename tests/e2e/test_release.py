"""What each release stored still opens, and what it printed is still printed. tests/release needs no cluster.

Add a folder under recorded/ for each release, and never edit what an old one stored.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import venv
import zipfile
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock
from urllib.request import urlopen

import pulumi
import pytest
import yaml

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.quota.admission import POLICY_KEY, PROTECTION_KEYS
from kubedc_quota.quota.kinds import DEPLOYMENT, POLICY, POLICY_BINDING, ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.names import OWNER
from kubedc_quota.sources.stack import stack_from_project
from tests.e2e.harness import (
    SALT,
    Project,
    await_enforcement,
    billing,
    create_claim,
    create_pod,
    create_workload,
    eventually,
    extended,
    hard_of,
    used_of,
)
from tests.github import fake_github
from tests.release.facts import assert_kept, shape
from tests.support import ACME_HARD, ROOT
from tools.sandbox.control_plane import Sandbox
from tools.sandbox.tenants import create_tenant

RECORDED = Path(__file__).parent / "recorded"
ACME, BACK, GONE, MOVED = "recorded-acme", "recorded-back", "recorded-gone", "recorded-moved"
KEPT_LIMITS = "billing.kube-dc.com/kept-limits"
EIPS = "count/eips.kube-dc.com"
OURS = "hierarchicalresourcequotas,limitranges,resourcequotas,configmaps,cephobjectstoreusers"
WORKLOADS = "deployments,statefulsets,cronjobs,virtualmachines,jobs,replicasets,replicationcontrollers"

# What the canceled organization of each release ran, as {name: (while it is stopped, once it has paid)}.
STOPPED = {"0.1.0": {"web": (0, 3), "db": (0, 2), "nightly": (True, False)}}
STOPPED["0.1.0"] |= {"vm": ("Halted", "RerunOnFailure"), "old-vm": (False, True)}
STOPPED["0.2.0"] = STOPPED["0.1.0"] | {"batch": (True, False), "bare": (0, 1)}
STOPPED["0.3.0"] = STOPPED["0.2.0"] | {"legacy": (0, 2)}

# Their keys are the names of organizations, resources, plans, states, nodes or currencies.
BY_NAME = ("organizations", "overQuota", "hard", "resources", "sold", "room", "byPlan", "byState", "revenue", "staying")


def import_state(project, cluster, state):
    [provider] = [each for each in json.loads(state)["deployment"]["resources"] if each["urn"].endswith("::cluster")]
    (project.folder / "state.json").write_text(state.replace(provider["inputs"]["clusterIdentifier"], cluster.uid))
    project.pulumi("stack", "import", "--file", "state.json")


def commit(folder):
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "Start"]):
        subprocess.run(["git", *identity, *arguments], cwd=folder, check=True, capture_output=True)


@pytest.mark.extended
def test_todays_program_replaces_nothing_in_a_recorded_state(project, cluster):
    for name in ("acme-corp", "late-payer"):
        create_tenant(cluster, name, ["dev"])
    shutil.copytree(RECORDED / "0.1.0", project.folder, dirs_exist_ok=True)
    state = (RECORDED / "0.1.0" / "state.json").read_text()
    import_state(project, cluster, state)
    for each in json.loads(state)["deployment"]["resources"]:
        if each["type"].startswith("kubernetes:"):
            cluster.apply(ObjectKey.of(each["inputs"]), each["inputs"])
    steps = project.steps()
    assert {step for name, step in steps.items() if not name.endswith(("-workloads", "-trees"))} <= {"update"}

    # The same preview does see a replacement when there is one.
    import_state(project, cluster, state.replace("kubedc-quota:index:OrganizationQuota", "renamed:index:Quota"))
    assert "delete" in project.steps().values()


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A virtualenv with today's wheel. Its dependencies are borrowed, since there is no network here."""
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    venv.create(folder / "venv", symlinks=True)
    site = next(folder.glob("venv/lib/python*/site-packages"))
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    (site / "dependencies.pth").write_text(str(Path(pulumi.__file__).parents[1]))
    return folder / "venv"


@pytest.fixture(scope="module")
def todays_program(installed, tmp_path_factory):
    """The `__main__.py` that today's wheel writes."""
    folder = tmp_path_factory.mktemp("init")
    subprocess.run([installed / "bin" / "python", "-m", "kubedc_quota.cli", "init", "new"], cwd=folder, check=True)
    return folder / "new" / "__main__.py"


class UpgradedProject(Project):
    """A release's project, state and cluster, after `pip install --upgrade`."""

    def __init__(self, folder, release, sandbox, installed, program, recorded=None):
        super().__init__(folder, sandbox.kubeconfig_of("kubedc-quota-deployer"))
        self.release, self.recorded, self.sandbox = release, recorded or RECORDED / f"{release}-init", sandbox
        with mock.patch.dict(os.environ, KUBECONFIG=str(sandbox.kubeconfig)):
            self.cluster = Cluster.connect()
        shutil.rmtree(folder)
        shutil.copytree(self.recorded / "project", folder)
        if not (folder / "__main__.py").exists():
            shutil.copy(program, folder)
        (folder / ".venv").symlink_to(installed)
        commit(folder)
        self._fill_cluster()
        import_state(self, self.cluster, (self.recorded / "state.json").read_text())

    def _fill_cluster(self):
        objects = json.loads((self.recorded / "cluster.json").read_text())
        for each in objects:
            if each["kind"] == "HierarchicalResourceQuota":
                create_tenant(self.cluster, each["metadata"]["namespace"], ["dev"])
        for each in objects:
            self.sandbox.kubectl("create", "--validate=false", "-f", "-", stdin=json.dumps(each))
            # Creating made kubectl the manager of every field.
            managers = json.dumps({"metadata": {"managedFields": each["metadata"]["managedFields"]}})
            self.sandbox.kubectl("patch", "--type=merge", "-p", managers, "-f", "-", stdin=json.dumps(each))

    def edit_organizations(self, old, new):
        file = self.folder / "organizations" / "test.yaml"
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def objects(self, kinds, *flags):
        return json.loads(self.sandbox.kubectl("get", kinds, *flags, "-o", "json"))["items"]

    def specs_of_canceled(self, kinds):
        return {each["metadata"]["name"]: each["spec"] for each in self.objects(kinds, "-n", f"{GONE}-dev")}

    def switches(self):
        """The field of each recorded workload that says whether it runs."""
        specs, fields = self.specs_of_canceled(WORKLOADS), ("replicas", "suspend", "runStrategy", "running")
        return {name: next(specs[name][key] for key in fields if key in specs[name]) for name in STOPPED[self.release]}

    def limits(self):
        """What each of the organizations' objects holds, by its UID, but for the key that a lapse has gained."""
        selector = "billing.kube-dc.com/organization,!billing.kube-dc.com/history,!hnc.x-k8s.io/inherited-from"
        found = self.objects(OURS, "--all-namespaces", "--selector", selector)
        for each in found:
            each.get("spec", {}).get("hard", {}).pop(EIPS, None)
        return {each["metadata"]["uid"]: each.get("spec") or each["data"] for each in found}

    def report(self, *arguments):
        result = self.quotactl(*arguments, "-o", "json")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)


@pytest.fixture
def upgraded(request, installed, todays_program, tmp_path):
    """On a control plane of its own: histories are stored with digests, so the recorded names must stay as they are."""
    with Sandbox() as sandbox:
        yield UpgradedProject(tmp_path / "project", request.param, sandbox, installed, todays_program)


@pytest.mark.parametrize("upgraded", [extended(each) if each == "0.2.0" else each for each in STOPPED], indirect=True)
def test_an_upgrade_replaces_nothing_and_restores_what_the_release_stopped(upgraded):
    release, cluster, before = upgraded.release, upgraded.cluster, upgraded.limits()
    assert {"hard": ACME_HARD} in before.values()
    steps = json.loads(upgraded.pulumi("preview", "--json"))["steps"]
    changes = {(re.split(r"::|\$", step["urn"])[-2], step["op"]) for step in steps if step["op"] != "same"}
    changes -= {("pulumi-python:dynamic/kubedc-quota:Workloads", "delete")}  # An idle one leaves the state.
    assert {operation for _, operation in changes} <= {"create", "update"}
    policy = cluster.get(POLICY_KEY)
    upgraded.up()
    assert upgraded.limits().keys() == before.keys()
    assert cluster.get(POLICY_KEY)["metadata"]["uid"] == policy["metadata"]["uid"]
    assert OWNER not in cluster.get(POLICY_KEY)["metadata"]["labels"]
    if release != "0.1.0":  # Its lapsed quotas lack keys that later ones have.
        assert upgraded.limits() == before
        written = {
            (kind.rpartition(":")[2], operation) for kind, operation in changes if kind.startswith("kubernetes:")
        }
        updated = (
            "HierarchicalResourceQuota",
            "CephObjectStoreUser",
            "ResourceQuota",
            POLICY.name,
            POLICY_BINDING.name,
        )
        assert written <= {*((kind, "update") for kind in updated), (POLICY_BINDING.name, "create")}
    assert hard_of(cluster, ACME) == ACME_HARD
    assert hard_of(cluster, GONE)[EIPS] == "0"
    assert upgraded.switches() == {name: stopped for name, (stopped, _) in STOPPED[release].items()}

    upgraded.edit_organizations("canceled", "active")
    upgraded.up()
    assert upgraded.switches() == {name: running for name, (_, running) in STOPPED[release].items()}
    if release == "0.1.0":
        policy = upgraded.specs_of_canceled("statefulsets")["db"]["persistentVolumeClaimRetentionPolicy"]
        assert policy["whenScaled"] == "Delete"
    else:
        assert upgraded.specs_of_canceled("objectbucketclaims")["files"]["additionalConfig"] == {"maxSize": "5Gi"}
    claims = [each["metadata"] for each in upgraded.objects("persistentvolumeclaims", "-n", f"{GONE}-dev")]
    kept = {"data-db-0", "data-db-1"} if release == "0.1.0" else {"data-db-0"}
    assert kept <= {claim["name"] for claim in claims if "deletionTimestamp" not in claim}
    restored = upgraded.objects(f"{WORKLOADS},objectbucketclaims", "-n", f"{GONE}-dev")
    assert "billing.kube-dc.com/saved" not in json.dumps(restored)
    assert hard_of(cluster, GONE)["requests.cpu"] == "8300m"
    upgraded.assert_settled()
    assert upgraded.outputs()["organizations"][GONE]["state"] == "active"

    upgraded.edit_organizations(f"{GONE}: {{plan: pro-pool", f"{GONE}: {{plan: scale-pool")
    result = upgraded.quotactl("apply", "--yes")
    assert result.returncode == 0, result.stderr
    assert hard_of(cluster, GONE)["requests.cpu"] == "16300m"
    upgraded.assert_settled()
    if release == "0.3.0":
        assert_its_scripts_run(upgraded)


def without_settings(folder):
    """Release 0.3.0's recording as a stack that sets nothing leaves it: the default owner, no policy and no history."""
    shutil.copytree(RECORDED / "0.3.0-init", folder)
    (folder / "project" / "Pulumi.test.yaml").write_text(f"encryptionsalt: {SALT}\n")

    def read(name):
        text = json.dumps(json.loads((folder / name).read_text()))
        return json.loads(text.replace(f'"{OWNER}": "recorded"', f'"{OWNER}": "kubedc-quota"'))

    optional = ("quota-history.", "kubedc-quota-protection")
    objects = [each for each in read("cluster.json") if not each["metadata"]["name"].startswith(optional)]
    (folder / "cluster.json").write_text(json.dumps(objects))
    deployment = (state := read("state.json"))["deployment"]
    deployment["resources"] = [each for each in deployment["resources"] if ":Admission" not in each["urn"]]
    (folder / "state.json").write_text(json.dumps(state))
    return folder


def test_a_stack_that_sets_nothing_upgrades_by_the_changelog_and_no_payer_notices(installed, todays_program, tmp_path):
    recorded, new = without_settings(tmp_path / "recorded"), todays_program.parent
    with Sandbox() as sandbox:
        sandbox.kubectl("delete", "-f", str(ROOT / "deploy" / "rbac.yaml"))
        sandbox.kubectl("apply", "-f", str(recorded / "rbac.yaml"))
        project = UpgradedProject(tmp_path / "project", "0.3.0", sandbox, installed, todays_program, recorded)
        cluster = project.cluster
        await_enforcement(cluster, ACME, ACME, f"{ACME}-dev")
        create_workload(cluster, DEPLOYMENT, f"{ACME}-dev", "shop", replicas=2)
        eventually(lambda: len(project.objects("pods", "-n", f"{ACME}-dev")) == 2)

        def what_payers_have():
            found = [
                each for name in (ACME, BACK) for each in project.objects(f"{WORKLOADS},pods", "-n", f"{name}-dev")
            ]
            return project.limits(), {each["metadata"]["uid"]: each["spec"] for each in found}

        eventually(lambda: project.objects("pods", "-n", f"{BACK}-dev"))
        before = eventually(lambda: (found := what_payers_have()) == what_payers_have() and found)

        # Whoever skips the steps is told of each.
        [warning] = stack_from_project("test", project.folder).warnings
        assert "evictWhenCanceled, history, maxDisruptions, protectQuotas" in warning.message
        said = project.pulumi("up", "--yes", "--suppress-outputs", fails=True)
        for phrase in ("kubedc-quota-trees", "keep the histories", "Apply the current deploy/rbac.yaml"):
            assert phrase in said
        assert what_payers_have() == before

        shutil.copytree(new / "deploy", project.folder / "deploy")
        sandbox.kubectl("apply", "-f", str(project.folder / "deploy" / "rbac.yaml"))
        content = yaml.safe_load((file := project.folder / "Pulumi.yaml").read_text())
        for key in ("evictWhenCanceled", "history", "maxDisruptions", "protectQuotas"):
            del content["config"][key]
        file.write_text(yaml.safe_dump(content))
        project.pulumi("up", "--yes", "--suppress-outputs")

        assert what_payers_have() == before
        assert stack_from_project("test", project.folder).warnings == ()
        assert all(map(cluster.get, PROTECTION_KEYS))
        assert [each["plan"] for each in project.report("history", ACME)["entries"]] == ["pro-pool"]
        project.assert_settled()


def cut_to(found, recorded):
    """`found` without the keys that were added since `recorded` was printed."""
    if isinstance(found, dict) and isinstance(recorded, dict):
        return {key: cut_to(value, recorded[key]) for key, value in found.items() if key in recorded}
    if isinstance(found, list) and isinstance(recorded, list) and len(found) == len(recorded):
        return list(map(cut_to, found, recorded))
    return found


@pytest.mark.parametrize("upgraded", ["0.3.0"], indirect=True)
def test_a_history_of_the_release_opens_whole_and_is_appended_to(upgraded):
    def assert_prints_as_the_release(name, *arguments):
        recorded = json.loads((upgraded.recorded / "printed" / f"{name}.json").read_text())
        assert cut_to(upgraded.report(*arguments), recorded) == recorded

    def entries(organization):
        return upgraded.report("history", organization)["entries"]

    assert_prints_as_the_release("history", "history")
    for month in ("2026-03", "2026-04"):
        assert_prints_as_the_release(f"statement-{month}", "statement", month)
    assert len(entries(ACME)) > 20, "Its first 20 entries are in a compressed page."

    # The upgrade changes nobody's terms, except that those who have lapsed can take no new address.
    recorded = upgraded.report("history")["entries"]
    upgraded.up()
    new = [entry for entry in upgraded.report("history")["entries"] if entry not in recorded]
    assert {entry["organization"]: entry["changes"] for entry in new} == {
        name: [{"field": EIPS, "old": None, "new": "0"}] for name in (GONE, "recorded-held")
    }
    before = {name: entries(name) for name in (ACME, GONE)}

    upgraded.edit_organizations("canceled", "active")
    upgraded.edit_organizations("turbo-x1: 1", "turbo-x1: 2")
    upgraded.up()
    for name, change in (
        (ACME, {"field": "requests.cpu", "old": "10300m", "new": "12300m"}),
        (GONE, {"field": "state", "old": "canceled", "new": "active"}),
    ):
        *earlier, added = entries(name)
        assert earlier == before[name]
        assert change in added["changes"]
        assert not added["foundLater"]
    assert_prints_as_the_release("statement-2026-03", "statement", "2026-03")


@pytest.mark.parametrize("upgraded", ["0.3.0"], indirect=True)
def test_a_key_added_by_hand_before_the_upgrade_is_kept_and_one_added_after_it_is_removed(upgraded):
    cluster = upgraded.cluster

    def add_key(organization, key, limit):
        patch = json.dumps({"spec": {"hard": {key: limit}}})
        upgraded.sandbox.kubectl("patch", "hrq", "plan-quota", "-n", organization, "--type=merge", "-p", patch)

    def kept_limits(organization):
        return json.loads(cluster.get(hrq_key(organization))["metadata"]["annotations"].get(KEPT_LIMITS, "{}"))

    add_key(ACME, "count/secrets", "40")
    add_key(MOVED, "count/secrets", "50")
    output = upgraded.up()
    assert hard_of(cluster, ACME) == ACME_HARD | {"count/secrets": "40"}
    assert kept_limits(ACME) == {"count/secrets": "40"}
    assert kept_limits(MOVED) == {"count/secrets": "50", "services.nodeports": "3"}
    assert "count/secrets" in output

    add_key(ACME, "count/services", "7")
    upgraded.up()
    assert hard_of(cluster, ACME) == ACME_HARD | {"count/secrets": "40"}
    assert kept_limits(ACME) == {"count/secrets": "40"}
    assert hard_of(cluster, MOVED).items() >= {"count/secrets": "50", "services.nodeports": "3"}.items()
    upgraded.assert_settled()


def assert_its_scripts_run(project):
    def script(name, *arguments, stdin="", **env):
        command = (project.folder / ".venv" / "bin" / "python", f".github/scripts/{name}", *arguments)
        process = project.start(*command, env=env, stdin=subprocess.PIPE)
        output, _ = process.communicate(stdin)
        assert process.returncode == 0, output
        return output.splitlines()

    assert script("stacks.py", QUOTA_ENVIRONMENTS="prod") == [
        "staging=[]",
        'prod=["prod"]',
        'connected=[{"environment": "prod", "stack": "prod"}]',
        "offline=dev staging prod",
    ]
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=project.folder, text=True)
    assert script("deployed.py", "test") == head.split()

    # The second run must know today's report for its own comment.
    report, comments = project.quotactl("impact", "-o", "markdown").stdout, []
    (project.folder / "impact.md").write_text(report)
    with fake_github(comments) as variables:
        for _ in range(2):
            script("comment.py", "test", "impact.md", GITHUB_TOKEN="token", PULL_REQUEST="7", **variables)
    assert [each["body"] for each in comments] == [report.strip()]


def keys_of(label, value):
    """Without their types: what is null, and which lists are empty, depends on the cluster."""
    paths = (line.rpartition(": ")[0] for line in shape(f"{label} ", value, BY_NAME))
    return [path for path in paths if not path.endswith("[]")]


def test_the_reports_keep_their_keys_and_exit_codes(project, sandbox, cluster, tenant):
    lines = []

    def report(*arguments, exit_code=0):
        result = project.quotactl(*arguments, "-o", "json")
        assert result.returncode == exit_code, result.stderr + result.stdout
        lines.extend(keys_of(arguments[0], found := json.loads(result.stdout)))
        return found

    acme = tenant("acme", ["dev"])
    project.write_organizations({acme: {"plan": "pro-pool", "projects": {"dev": {"requests.cpu": "6"}}}})
    project.create_stack()
    commit(project.folder)
    assert project.quotactl("apply", stdin="n\n").returncode == 1
    report("doctor", exit_code=1)
    report("apply", "--yes")
    await_enforcement(cluster, acme, acme, f"{acme}-dev")
    for cpu in ("3", "2"):
        create_pod(cluster, f"{acme}-dev", cpu, "1Gi")
    create_claim(cluster, acme, "data", "80Gi")
    eventually(lambda: [used_of(cluster, acme)[f"requests.{key}"] for key in ("cpu", "storage")] == ["5", "80Gi"])
    for name, cordoned in (("one", False), ("two", True)):
        status = {"capacity": {"cpu": "24", "memory": "64Gi", "pods": "110"}}
        node = {"metadata": {"name": name}, "spec": {"unschedulable": cordoned}, "status": status}
        sandbox.kubectl("create", "-f", "-", stdin=json.dumps({"apiVersion": "v1", "kind": "Node", **node}))

    report("usage")
    report("usage", acme)
    report("capacity")
    lines += [f"doctor checks {each['check']}" for each in report("doctor")["checks"]]
    report("simulate-downgrade", acme, "scale-pool")
    report("simulate-downgrade", acme, "dev-pool", exit_code=1)
    report("drift")
    report("history")
    report("history", acme)
    report("statement", f"{datetime.now(UTC):%Y-%m}")

    edit = json.dumps({"spec": {"hard": {"pods": "999"}}})
    for command, exit_code in ((("drift",), 1), (("drift", "--fix"), 0), (("apply", "--yes"), 0)):
        sandbox.kubectl("patch", "hierarchicalresourcequota", "plan-quota", "-n", acme, "--type=merge", "-p", edit)
        found = report(*command, exit_code=exit_code)
        lines += [f"drift calls an edit {each['type']}" for each in found.get("findings", ())]
        lines += [f"apply calls its repair {each['action']}" for each in found.get("changes", ())]

    for plan in ("dev-pool", "scale-pool"):  # It fits only the second.
        report("move", "--from=pro-pool", f"--to={plan}", "--yes")

    project.write_organizations({acme: "dev-pool"})
    report("impact", exit_code=1)
    assert project.quotactl("apply", "--yes").returncode == 1
    assert project.quotactl("drift", "--set", "context=nowhere").returncode == 2
    assert_kept("cluster-json", lines)


@pytest.mark.extended
def test_watch_keeps_its_metrics_and_a_live_stack_its_outputs(project, sandbox, cluster, tenant, tmp_path):
    acme = tenant("acme", annotations=billing("dev-pool"))
    held = tenant("held", annotations=billing("dev-pool"))
    project.configure(organizations="cluster")
    project.up()
    sandbox.kubectl("annotate", "organization", held, "-n", held, "--overwrite", "billing.kube-dc.com/plan-id=retired")
    project.up()
    await_enforcement(cluster, acme)
    assert_kept("cluster-outputs", keys_of("outputs", project.outputs()))

    log = tmp_path / "watch.log"

    def entries():
        return [json.loads(line) for line in log.read_text().split("\n")[:-1]]

    with log.open("w") as file:
        watch = project.start("quotactl", "watch", "--stack", "test", "--port", "0", stdout=file)
    try:
        [listening] = eventually(lambda: [each for each in entries() if each["event"] == "listening"])

        def get(path):
            with urlopen(f"http://127.0.0.1:{listening['port']}{path}", timeout=30) as reply:
                return reply.read().decode()

        eventually(lambda: re.search(r"^kubedc_quota_last_success_timestamp_seconds [1-9]", get("/metrics"), re.M))
        metrics = get("/metrics")
        assert get("/healthz") == get("/readyz") == "ok\n"
    finally:
        watch.terminate()
    assert watch.wait(60) == 0
    lines = re.findall(r"^# TYPE (kubedc_quota_\w+ \w+)", metrics, re.M)
    for name, labels in re.findall(r"^(kubedc_quota_\w+)\{(.*)\}", metrics, re.M):
        lines += [f"{name} has the label {label}" for label in re.findall(r'(\w+)="', labels)]
    assert_kept("watch", [*lines, *keys_of("log", listening)])

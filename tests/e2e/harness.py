"""A Pulumi project of its own for each test, driven through the real commands."""

import json
import os
import shutil
import subprocess
import sys
import time

import pytest
import yaml

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.quota.manifests import hrq_key
from tests.support import ROOT, as_yaml, plans_data, quotactl
from tools.sandbox.tenants import pod_spec

STACK = "test"
SALT = yaml.safe_load((ROOT / "Pulumi.dev.yaml").read_text())["encryptionsalt"]
CLAIM_TEMPLATE = {
    "metadata": {"name": "data"},
    "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}},
}


def extended(value):
    """A parameter whose case `.ci/run` leaves out."""
    return pytest.param(value, marks=pytest.mark.extended)


def eventually(check, seconds=90):
    """Wait for the cluster's controllers: until `check` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        time.sleep(0.2)
    return result


def billing(plan, subscription="active", **more):
    """An Organization's annotations: billing("dev-pool", "suspended", suspended_at="...")."""
    values = {"plan-id": plan, "subscription": subscription, **{k.replace("_", "-"): v for k, v in more.items()}}
    return {f"billing.kube-dc.com/{key}": value for key, value in values.items()}


class Project:
    def __init__(self, folder, kubeconfig, **settings):
        self.folder = folder
        self.state = folder.with_name(f"{folder.name}-state")
        self.state.mkdir()
        shutil.copytree(ROOT / "components", folder / "components")
        for name in ("Pulumi.yaml", "__main__.py"):
            shutil.copy(ROOT / name, folder)
        (folder / ".venv").symlink_to(sys.prefix)
        self.env = {
            "KUBECONFIG": str(kubeconfig),
            "PULUMI_BACKEND_URL": self.state.as_uri(),
            "PULUMI_CONFIG_PASSPHRASE": "",
        }
        self.settings = {"plans": "plans.yaml", "organizations": "organizations.yaml", **settings}
        self._stacks = set()
        self.configure()
        self.write_plans()

    def configure(self, stack=STACK, **settings):
        """Settings add up on the default stack; another stack gets those plus its own."""
        if stack == STACK:
            self.settings |= settings
        config = {f"kubedc-quota:{key}": value for key, value in (self.settings | settings).items()}
        (self.folder / f"Pulumi.{stack}.yaml").write_text(as_yaml({"encryptionsalt": SALT, "config": config}))

    def write_plans(self, changes=None):
        (self.folder / "plans.yaml").write_text(as_yaml(plans_data(changes)))

    def write_organizations(self, organizations):
        """Each entry in full, or just its plan."""
        entries = {name: {"plan": each} if isinstance(each, str) else each for name, each in organizations.items()}
        (self.folder / "organizations.yaml").write_text(as_yaml({"organizations": entries}))

    def create_stack(self, stack=STACK):
        if stack not in self._stacks:
            self._stacks.add(stack)
            self.pulumi("stack", "init", "--no-select", stack=stack)

    def lose_state(self):
        shutil.rmtree(self.state / ".pulumi")
        self._stacks.clear()

    def start(self, *command, env=None, **options):
        """A process in the project, with stdout and stderr in one pipe unless `options` say otherwise."""
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL, **options}
        environment = {**os.environ, **self.env, **(env or {})}
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **options)

    def pulumi(self, *arguments, stack=STACK, env=None, fails=False):
        self.create_stack(stack)
        process = self.start("pulumi", "--non-interactive", *arguments, "--stack", stack, env=env)
        output, _ = process.communicate()
        assert bool(process.returncode) == fails, output
        assert "Traceback" not in output, output
        return output

    def up(self, *flags, **options):
        return self.pulumi("up", "--yes", "--skip-preview", "--suppress-outputs", *flags, **options)

    def preview(self, *flags, **options):
        return self.pulumi("preview", "--suppress-outputs", *flags, **options)

    def assert_settled(self, *flags, **options):
        self.preview("--expect-no-changes", *flags, **options)

    def steps(self, **options):
        """What a preview would do, as {resource name: operation}."""
        steps = json.loads(self.pulumi("preview", "--json", **options))["steps"]
        return {step["urn"].rpartition("::")[2]: step["op"] for step in steps if step["op"] != "same"}

    def outputs(self, **options):
        return json.loads(self.pulumi("stack", "output", "--json", **options))

    def quotactl(self, *arguments, stack=STACK, env=None, stdin=""):
        return quotactl(*arguments, "--stack", stack, cwd=self.folder, env={**self.env, **(env or {})}, stdin=stdin)


def hard_of(cluster, organization):
    return dig(cluster.get(hrq_key(organization)), "spec", "hard")


def used_of(cluster, organization):
    return dig(cluster.get(hrq_key(organization)), "status", "used") or {}


def await_enforcement(cluster, organization, *namespaces):
    """Until HNC and the quota controller have carried the organization's current limits into these namespaces."""
    hard = hard_of(cluster, organization)
    for namespace in namespaces or [organization]:
        quota = ObjectKey(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA)
        eventually(lambda quota=quota: dig(cluster.get(quota), "status", "hard") == hard)
        eventually(lambda namespace=namespace: cluster.get(ObjectKey(kinds.LIMIT_RANGE, namespace, names.LIMIT_RANGE)))
    eventually(lambda: used_of(cluster, organization).keys() == hard.keys())


def create_pod(cluster, namespace, cpu="", memory=""):
    metadata = {"generateName": "app-", "namespace": namespace}
    return cluster.create(kinds.POD, {"metadata": metadata, "spec": pod_spec(cpu, memory)})


def create_claim(cluster, namespace, name, size):
    spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}}
    return cluster.create(kinds.CLAIM, {"metadata": {"name": name, "namespace": namespace}, "spec": spec})


def workload_spec(kind, name, **spec):
    """With small pods."""
    template = {"metadata": {"labels": {"app": name}}, "spec": pod_spec("20m", "32Mi")}
    if kind in (kinds.CRON_JOB, kinds.JOB):
        template["spec"]["restartPolicy"] = "Never"
        scheduled = {"schedule": "0 0 29 2 *", "jobTemplate": {"spec": {"template": template}}}
        return {**(scheduled if kind == kinds.CRON_JOB else {"template": template}), **spec}
    selector = {"app": name} if kind == kinds.REPLICATION_CONTROLLER else {"matchLabels": {"app": name}}
    return spec if kind == kinds.VIRTUAL_MACHINE else {"selector": selector, "template": template, **spec}


def create_workload(cluster, kind, namespace, name, metadata=None, **spec):
    """Returns its key."""
    metadata = {"name": name, "namespace": namespace, **(metadata or {})}
    cluster.create(kind, {"metadata": metadata, "spec": workload_spec(kind, name, **spec)})
    return ObjectKey(kind, namespace, name)

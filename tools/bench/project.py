"""A Pulumi project and a fleet for the benchmarks to work on."""

import os
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from threading import Lock
from unittest import mock

import yaml

from kubedc_quota.apply.tuning import FAST_SETTINGS
from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, dig, labels_of
from tools import ToolError
from tools.bench.lived_in import move_in, state_of
from tools.bench.measure import Measurement, measure
from tools.bench.versions import Code, checkout
from tools.sandbox.control_plane import Sandbox
from tools.sandbox.tenants import create_tenant

PLANS = ("dev-pool", "pro-pool", "scale-pool")
STACK = "bench"
UNPROTECTED = {
    "protectQuotas": {"enabled": False},
    "evictWhenCanceled": False,
    "history": False,
    "maxDisruptions": "100%",
}

_environment_lock = Lock()


def fleet_of(size: int) -> dict[str, str]:
    """A third on each plan."""
    return {f"org-{number:05}": PLANS[number % 3] for number in range(size)}


def organizations_text(fleet: dict[str, str], state: Callable[[str], str] = lambda _: "active") -> str:
    entries = (f"  {name}:\n    plan: {plan}\n    subscription: {state(name)}\n" for name, plan in fleet.items())
    return "organizations:\n" + "".join(entries)


def hrq_key(name: str) -> ObjectKey:
    return ObjectKey(kinds.HRQ, name, names.PLAN_QUOTA)


def wait_until(done: Callable[[], object], interval: float = 1) -> None:
    deadline = time.monotonic() + 1800
    while not done():
        if time.monotonic() > deadline:
            raise ToolError("The cluster did not get there in half an hour.")
        time.sleep(interval)


class Bench:
    def __init__(
        self,
        sandbox: Sandbox,
        size: int,
        code: Code | None = None,
        settings: Mapping[str, object] | None = None,
        *,
        lived_in: bool = False,
    ) -> None:
        """Without `code`, it measures this checkout. Without `settings`, the brake counts and never blocks."""
        self._settings = {"maxDisruptions": size} if settings is None else settings
        code = code or checkout(sandbox.folder)
        self.quotactl = (str(code.virtualenv / "bin" / "python"), "-m", "kubedc_quota.cli")
        self._lived_in = lived_in
        self.fleet, self.folder = fleet_of(size), sandbox.folder / "project"
        with _environment_lock, mock.patch.dict(os.environ, KUBECONFIG=str(sandbox.kubeconfig)):
            self.cluster = Cluster.connect()
        self.env = {**FAST_SETTINGS, "KUBECONFIG": str(sandbox.kubeconfig)}
        self.env |= {"PULUMI_BACKEND_URL": sandbox.folder.as_uri(), "PULUMI_CONFIG_PASSPHRASE": ""}
        self.env["PATH"] = f"{code.virtualenv / 'bin'}{os.pathsep}{os.environ['PATH']}"
        for name in ("components", "plans"):
            shutil.copytree(code.source / name, self.folder / name)
        for name in ("Pulumi.yaml", "__main__.py"):
            shutil.copy(code.source / name, self.folder)
        (self.folder / ".venv").symlink_to(code.virtualenv)
        self.use_files()
        self.run("pulumi", "stack", "init", "--no-select", STACK)
        concurrently(self._create_tenant, self.fleet)
        if lived_in:
            concurrently(lambda name: move_in(self.cluster, f"{name}-dev" if name.endswith("0") else name), self.fleet)
            self.await_controllers()

    def await_controllers(self) -> None:
        """Until the newest ReplicaSet has been seen, and so all before it."""
        newest = Query(kinds.REPLICA_SET, max(self.fleet))
        wait_until(lambda: all(dig(each, "status", "observedGeneration") for each in self.cluster.list(newest)), 2)

    def state_of(self, name: str) -> str:
        return state_of(name) if self._lived_in else "active"

    @property
    def paying(self) -> list[str]:
        return [name for name in self.fleet if self.state_of(name) == "active"]

    def _create_tenant(self, name: str) -> None:
        annotations = {names.PLAN_ID: self.fleet[name], names.SUBSCRIPTION: self.state_of(name)}
        create_tenant(self.cluster, name, ["dev"] if name.endswith("0") else [], annotations)

    def write_fleet(self) -> None:
        (self.folder / "organizations.yaml").write_text(organizations_text(self.fleet, self.state_of))

    def _configure(self, **settings: object) -> None:
        file = self.folder / f"Pulumi.{STACK}.yaml"
        settings = {**self._settings, **settings}
        # Waiting for HNC would time HNC.
        config = {f"kubedc-quota:{key}": value for key, value in {"awaitSeconds": 0, **settings}.items()}
        file.write_text(
            yaml.safe_dump((yaml.safe_load(file.read_text()) if file.exists() else {}) | {"config": config})
        )

    def use_files(self) -> None:
        self.write_fleet()
        self._configure(organizations="organizations.yaml")

    def go_live(self, **settings: object) -> None:
        """Has the stack read both sources from the cluster. The catalogue must have been published."""
        self._configure(organizations="cluster", plans="cluster", **settings)

    def run(self, *command: str, exit_codes: tuple[int, ...] = (0,)) -> Measurement:
        return measure(command, self.folder, self.env, exit_codes)

    def run_untuned(self, *command: str) -> Measurement:
        """With Pulumi's defaults, and a home in which it keeps its trace log."""
        home = self.folder / "pulumi-home"
        home.mkdir()
        (home / "plugins").symlink_to(Path(os.environ.get("PULUMI_HOME") or Path.home() / ".pulumi", "plugins"))
        defaults = {name: value for name, value in self.env.items() if name not in FAST_SETTINGS}
        return measure(command, self.folder, {**defaults, "PULUMI_HOME": str(home)})

    def await_namespaces(self) -> None:
        """Until HNC has seen every new tenant, so that the first run does not pay for their creation."""

        def seen() -> bool:
            labels = {each["metadata"]["name"]: labels_of(each) for each in self.cluster.list(Query(kinds.NAMESPACE))}
            return all(name + names.HNC_TREE_SUFFIX in labels[name] for name in self.fleet)

        wait_until(seen)

    def settle(self) -> None:
        """Until HNC has caught up, so that no measurement pays for the one before it."""

        def caught_up() -> bool:
            copies = self.cluster.list(Query(kinds.RESOURCE_QUOTA, name=names.HNC_QUOTA))
            enforced = {each["metadata"]["namespace"]: dig(each, "status", "hard") for each in copies}
            return all(
                each["spec"]["hard"] == dig(each, "status", "hard") == enforced.get(each["metadata"]["namespace"])
                and dig(each, "status", "used")
                for each in self.cluster.list(Query(kinds.HRQ, name=names.PLAN_QUOTA))
            )

        wait_until(caught_up, 2)
        time.sleep(2)

    def next_plan(self, name: str) -> str:
        self.fleet[name] = PLANS[(PLANS.index(self.fleet[name]) + 1) % 3]
        return self.fleet[name]

    def on_plan(self, plan: str) -> list[str]:
        return [name for name in self.paying if self.fleet[name] == plan]

    def publish_catalogue(self, edit: Callable[[str], str]) -> None:
        catalogue = yaml.load(edit((self.folder / "plans" / "billing-plans.yaml").read_text()), yaml.CSafeLoader)
        self.cluster.apply(ObjectKey.of(catalogue), catalogue)

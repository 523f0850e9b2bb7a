"""A project's stack, deployed by its own `__main__.py` to a cluster in memory."""

import asyncio
import contextvars
import json
import logging
import runpy
import tempfile
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, cast
from unittest import mock

import pulumi
from pulumi.runtime import settings as runtime
from pulumi.runtime.stack import wait_for_rpcs

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.sources.project import NAMESPACE
from kubedc_quota.sources.stack import stack_from_project
from kubedc_quota.testing.engine import Engine, State
from kubedc_quota.testing.hnc import TenantCluster


@dataclass
class MockResult:
    succeeded: bool = True
    log: str = ""
    """Every message that the program logged."""
    steps: dict[str, str] = field(default_factory=dict)
    """What Pulumi did to each changed resource, by the resource's name: create, update or replace."""
    outputs: dict[str, Any] = field(default_factory=dict)


class MockStack:
    def __init__(self, project: str | PathLike[str], name: str, **settings: object) -> None:
        """Takes the plans and settings of the stack `name`. Keywords override settings, as in `gracePeriodDays=3`."""
        self._stack, self.cluster = stack_from_project(name, Path(project).absolute()), TenantCluster()
        own = self._stack.settings
        self.settings = own.model_dump(by_alias=True, exclude_defaults=True, exclude={"shard"}, warnings=False)
        self.settings |= {"renderTo": "", **settings}
        self.cluster.username = f"system:serviceaccount:{own.platform_namespace}:kubedc-quota-deployer"
        self.state: State = {}
        for namespace in (own.platform_namespace, own.object_store.namespace):
            self.cluster.add_namespace(namespace)

    def add_tenant(self, name: str, *projects: str) -> None:
        self.cluster.add_namespace(name)
        for project in projects:
            self.cluster.add_namespace(names.project_namespace(name, project), name)

    def add_deployment(self, namespace: str, name: str, replicas: int) -> None:
        self.cluster.add(kinds.DEPLOYMENT, namespace, name, replicas=replicas)

    def replicas(self, namespace: str, name: str) -> int:
        return int(self.cluster.at(ObjectKey(kinds.DEPLOYMENT, namespace, name), "spec", "replicas"))

    def hard(self, organization: str) -> dict[str, str]:
        """The limits of the organization's HRQ in the cluster. Empty if there is no HRQ."""
        return self.cluster.at(hrq_key(organization), "spec", "hard") or {}

    def up(self, organizations: Mapping[str, object] | None = None, *, exclude: Container[str] = ()) -> MockResult:
        """`organizations` replaces the stack's organizations file. Pulumi leaves out those named in `exclude`."""
        result, self.state = self._run(organizations, exclude, preview=False)
        return result

    def preview(self, organizations: Mapping[str, object] | None = None, *, exclude: Container[str] = ()) -> MockResult:
        return self._run(organizations, exclude, preview=True)[0]

    def _run(
        self, organizations: Mapping[str, object] | None, exclude: Container[str], *, preview: bool
    ) -> tuple[MockResult, State]:
        engine, log, result = Engine(self.cluster, self.state, exclude, preview), _Log(), MockResult()
        self.cluster.settle()
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.object(Cluster, "connect", return_value=self.cluster),
            suppress(SystemExit),
        ):
            settings = dict(self.settings)
            if organizations is not None:
                file = Path(folder, "organizations.yaml")
                settings["organizations"] = str(file)
                file.write_text(json.dumps({"organizations": organizations}, default=str))
            program = self._program(engine, settings, log, preview)
            result.outputs = contextvars.Context().run(asyncio.run, program)
        result.succeeded, result.log, result.steps = not log.has_errors, "\n".join(log.lines), engine.steps
        return result, engine.state or self.state

    async def _program(self, engine: Engine, settings: Mapping[str, object], log: "_Log", preview: bool) -> Any:
        runtime.reset_options()
        pulumi.runtime.set_mocks(engine.mocks, self._stack.project, self._stack.short_name, preview, log, engine)
        runtime.SETTINGS.callbacks = cast("Any", engine)
        runtime.SETTINGS.root_directory = str(self._stack.project_folder)
        config = {key: value if isinstance(value, str) else json.dumps(value) for key, value in settings.items()}
        pulumi.runtime.set_all_config({f"{NAMESPACE}:{key}": value for key, value in config.items()})
        outputs: dict[str, Any] = {}
        found: dict[str, Any] = {}
        try:
            with mock.patch.object(pulumi, "export", outputs.__setitem__):
                runpy.run_path(str(self._stack.root / "__main__.py"), run_name="__main__")
            found = {key: await pulumi.Output.from_input(value).future() for key, value in outputs.items()}
            await wait_for_rpcs()
        except pulumi.RunError as error:
            log.error(str(error))
        return found


class _Log(logging.Logger):
    def __init__(self) -> None:
        super().__init__("program", logging.INFO)
        self.lines: list[str] = []
        self.has_errors = False

    def handle(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())
        self.has_errors |= record.levelno >= logging.ERROR

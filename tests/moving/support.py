"""quotactl in this process, on a project whose cluster is in memory."""

import shutil
from contextlib import chdir
from datetime import datetime
from typing import NamedTuple
from unittest import mock

from typer.testing import CliRunner

from kubedc_quota.cli.main import app
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.errors import QuotaError
from kubedc_quota.history.store import Store
from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.testing import MockStack
from tests.support import ROOT, as_yaml, plans_data, settings_with

YEN = {"plans.scale-pool.currency": "JPY", "plans.scale-pool.price": 15000}


class Said(NamedTuple):
    code: int
    out: str
    err: str


class Site:
    def __init__(self, folder, text, plans=None, **settings):
        self.folder, self.file, self.day = folder, folder / "orgs.yaml", "03-05"
        folder.mkdir(exist_ok=True)
        for name in ("__main__.py", "Pulumi.yaml"):
            shutil.copy(ROOT / name, folder)
        (folder / "plans.yaml").write_text(as_yaml(plans_data(plans)))
        self.file.write_text(text if isinstance(text, str) else as_yaml({"organizations": text}))
        self.settings = {"plans": "plans.yaml", "organizations": "orgs.yaml", **settings}
        self._write_settings()
        self.stack = MockStack(folder, "prod")
        self.cluster = self.stack.cluster
        self.cluster.server_time = lambda: datetime.fromisoformat(f"2026-{self.day}T00:00Z")

    def _write_settings(self):
        config = {f"kubedc-quota:{key}": value for key, value in self.settings.items()}
        (self.folder / "Pulumi.prod.yaml").write_text(as_yaml({"config": config}))

    def go_live(self):
        self.settings["organizations"] = self.stack.settings["organizations"] = "cluster"
        self._write_settings()
        return self

    def add(self, name, *projects, labels=None, **annotations):
        self.stack.add_tenant(name, *projects)
        self.cluster.put(organization_key(name), metadata={"labels": labels})
        return self.annotate(name, **annotations)

    def annotate(self, name, **annotations):
        billing = {names.BILLING + key.replace("_", "-"): value for key, value in annotations.items()}
        self.cluster.put(organization_key(name), metadata={"annotations": billing})
        return self

    def annotations(self, name):
        found = annotations_of(self.cluster.get(organization_key(name)))
        return {key.removeprefix(names.BILLING): value for key, value in found.items() if key != names.CHANGED_BY}

    def up(self, day=None):
        self.day = day or self.day
        result = self.stack.up()
        assert result.succeeded, result.log
        return result

    def histories(self):
        faults = []
        found = dict(Store(self.cluster, settings_with()).histories(faults.append))
        assert faults == []
        return found

    def quotactl(self, *arguments, answer="y\n"):
        with chdir(self.folder), mock.patch.object(Cluster, "connect", return_value=self.cluster):
            result = CliRunner().invoke(app, [*arguments, "--stack=prod", f"--now=2026-{self.day}"], input=answer)
        if isinstance(error := result.exception, QuotaError):
            return Said(error.exit_code, result.stdout, f"{result.stderr}{error}")
        if error and not isinstance(error, SystemExit):
            raise error
        return Said(result.exit_code, result.stdout, result.stderr)

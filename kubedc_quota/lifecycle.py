"""The providers of our dynamic resources.

Users' states have this module's path and the providers' class names, so those must never change.
"""

import sys
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pulumi import dynamic

from kubedc_quota.errors import QuotaError, another_cluster

if TYPE_CHECKING:
    from kubedc_quota.cluster.client import Cluster


class _Provider(dynamic.ResourceProvider):
    # The providers have no secrets. If they were stored as secrets, reading the state would need the passphrase.
    serialize_as_secret_always = False

    def configure(self, req: dynamic.ConfigureRequest) -> None:
        # A provider runs in a process of its own, which would otherwise report an error with its whole traceback.
        sys.tracebacklimit = 0


class WorkloadsProvider(_Provider):
    """Stops and restores one organization's workloads, and lifts its quota. Deleting the resource does nothing.

    A step that fails is reported in the resource's outputs, because raising would end the run for every organization.
    """

    def diff(self, _id: str, _olds: dict[str, Any], _news: dict[str, Any]) -> dynamic.DiffResult:
        # A refresh or `ignore_changes` passes the work of an earlier run again. Its timestamp shows that it is done.
        work = _news.get("work")
        done = _olds.get("work") or {}
        return dynamic.DiffResult(changes=isinstance(work, dict) and work.get("at") != done.get("at"))

    def create(self, props: dict[str, Any]) -> dynamic.CreateResult:
        return dynamic.CreateResult(props["organization"], self.update("", {}, props).outs)

    def update(self, _id: str, _olds: dict[str, Any], _news: dict[str, Any]) -> dynamic.UpdateResult:
        work = _news.get("work")
        return dynamic.UpdateResult({"work": {"at": work["at"], **self._do(work)}} if work else {})

    def _do(self, work: Any) -> dict[str, Any]:
        if not work["steps"]:
            return {"skipped": []}
        # Imported late, because most runs have no work, and every run waits for this process to start.
        from kubedc_quota.cluster.client import Cluster
        from kubedc_quota.run.work import do_work

        try:
            place = (work["settings"]["context"], work["settings"]["clusterId"])
            if place not in self._clusters:
                self._clusters[place] = Cluster.connect(*place)
            return {"skipped": do_work(work, self._clusters[place])}
        except QuotaError as error:
            return {"error": str(error)}

    @cached_property
    def _clusters(self) -> "dict[tuple[str, str], Cluster]":
        return {}


class LifecycleProvider(_Provider):
    """Remembers the stack's cluster, and refuses a run against another cluster."""

    def check(self, _olds: dict[str, Any], _news: dict[str, Any]) -> dynamic.CheckResult:
        before, after = _olds.get("cluster_id"), _news["cluster_id"]
        if before in (None, after) or _news["cluster_pinned"]:
            return dynamic.CheckResult(_news, [])
        return dynamic.CheckResult(_news, [dynamic.CheckFailure("cluster_id", another_cluster(before, after))])

    def diff(self, _id: str, _olds: dict[str, Any], _news: dict[str, Any]) -> dynamic.DiffResult:
        """Reports no change. The engine saves the new inputs all the same."""
        return dynamic.DiffResult(changes=False)

    def create(self, props: dict[str, Any]) -> dynamic.CreateResult:
        return dynamic.CreateResult("lifecycle", {})

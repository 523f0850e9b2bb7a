"""The dynamic resource's provider. Stack states hold this module's path and the class's name: neither may move."""

import sys
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from pulumi import dynamic

from kubedc_quota.rollout.model import another_cluster

if TYPE_CHECKING:
    from kubedc_quota.cluster.client import Cluster
    from kubedc_quota.rollout.chores import Chore, Intent


class LifecycleProvider(dynamic.ResourceProvider):
    """Does the chores that the cluster calls for, whatever the state remembers. Deleting it does nothing."""

    # It holds no secret, and a secret would tie reading the state to the passphrase.
    serialize_as_secret_always = False

    def configure(self, req: dynamic.ConfigureRequest) -> None:
        # This runs in a process of its own, which reports an exception with its whole traceback.
        sys.tracebacklimit = 0

    def check(self, _olds: dict[str, Any], _news: dict[str, Any]) -> dynamic.CheckResult:
        before, after = _olds.get("cluster_id"), _news["cluster_id"]
        if before in (None, after) or _news["cluster_pinned"]:
            return dynamic.CheckResult(_news, [])
        return dynamic.CheckResult(_news, [dynamic.CheckFailure("cluster_id", another_cluster(before, after))])

    def diff(self, _id: str, _olds: dict[str, Any], _news: dict[str, Any]) -> dynamic.DiffResult:
        _, _, chores = _pending(_news)
        return dynamic.DiffResult(changes=bool(chores))

    def create(self, props: dict[str, Any]) -> dynamic.CreateResult:
        _carry_out(props)
        return dynamic.CreateResult("lifecycle", {})

    def update(self, _id: str, _olds: dict[str, Any], _news: dict[str, Any]) -> dynamic.UpdateResult:
        _carry_out(_news)
        return dynamic.UpdateResult({})


def _pending(inputs: dict[str, Any]) -> tuple["Cluster", "Intent", list["Chore"]]:
    # Imported late: the program imports this module only to name the class.
    from kubedc_quota.cluster.client import Cluster
    from kubedc_quota.cluster.snapshot import organization_queries, read_snapshot
    from kubedc_quota.rollout.chores import Intent, find_chores

    intent = Intent(**{each.name: inputs[each.name] for each in fields(Intent) if each.name in inputs})
    cluster = Cluster.connect(intent.context, intent.cluster_id)
    snapshot = read_snapshot(cluster, organization_queries(intent.s3_namespace))
    return cluster, intent, find_chores(intent, snapshot).chores


def _carry_out(inputs: dict[str, Any]) -> None:
    from kubedc_quota.rollout.chores import do_chores

    do_chores(*_pending(inputs))

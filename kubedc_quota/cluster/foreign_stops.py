"""Finds the workloads that Kube-DC's controller has stopped. A run restores only those that it stopped itself.

That controller saves what it stopped in annotations whose names are not public. So any billing annotation that is not
ours counts as its mark.
"""

from collections import defaultdict
from collections.abc import Collection, Container, Mapping
from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.queries import listed, scopes_of
from kubedc_quota.errors import printable, quote
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotations_of
from kubedc_quota.reconcile.workloads import MARKS, Workload

_KINDS = (kinds.DEPLOYMENT, kinds.STATEFUL_SET, kinds.CRON_JOB, kinds.VIRTUAL_MACHINE)


class ForeignStop(NamedTuple):
    key: ObjectKey
    mark: str
    """Empty where it has none, and its organization is canceled."""

    def __str__(self) -> str:
        if self.mark:
            return f"{self.key} was stopped by Kube-DC's controller ({self.mark})"
        return f"{self.key} is stopped, perhaps by Kube-DC's controller"


def read_foreign_stops(
    cluster: Cluster, namespaces: Mapping[str, Collection[str]], canceled: Container[str] = ()
) -> dict[str, list[ForeignStop]]:
    """By organization. Of those that are `canceled`, it also names what is stopped and has no mark."""
    owners = {namespace: name for name, own in namespaces.items() for namespace in own}

    def stopped(kind: Kind) -> list[ForeignStop]:
        is_optional = kind == kinds.VIRTUAL_MACHINE
        summaries = listed(cluster, Query(kind, metadata_only=True, trim=_trim, optional=is_optional))
        suspect = {
            namespace
            for _, summary in summaries
            if (namespace := summary["metadata"]["namespace"]) in owners
            if _mark_of(summary) or owners[namespace] in canceled
        }
        queries = (Query(kind, scope) for scope in scopes_of(suspect, len(owners)))
        workloads = (Workload(kind, manifest) for query in queries for manifest in cluster.list(query))
        return [
            ForeignStop(workload.key, _mark_of(workload.manifest))
            for workload in workloads
            if workload.key.namespace in suspect and workload.is_halted and not workload.saved
        ]

    found = defaultdict(list)
    for stop in sorted(stop for stops in concurrently(stopped, _KINDS) for stop in stops):
        if stop.mark or owners[stop.key.namespace] in canceled:
            found[owners[stop.key.namespace]].append(stop)
    return dict(found)


def _marks(workload: Manifest) -> dict[str, str]:
    annotations = annotations_of(workload)
    return {key: annotations[key] for key in annotations if key.startswith(names.BILLING) and key not in MARKS}


def _mark_of(workload: Manifest) -> str:
    return ", ".join(f"{printable(key)}: {quote(value)}" for key, value in sorted(_marks(workload).items())[:3])


def _trim(workload: Manifest) -> Manifest:
    return {"metadata": {"namespace": workload["metadata"]["namespace"], "annotations": _marks(workload)}}

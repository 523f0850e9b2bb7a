"""Writes planned annotations to Organizations, but never over a change that was made since they were planned."""

from collections.abc import Iterator, Mapping
from datetime import datetime

from kubedc_quota.cluster.client import Cluster, ClusterError, concurrently
from kubedc_quota.cluster.subscriptions import Changes, annotate
from kubedc_quota.quota import names
from kubedc_quota.sources.annotations import BY_FIELD
from kubedc_quota.sources.notes import Note, noted

Annotations = Mapping[str, Mapping[str, str]]
"""By organization."""


def annotation_diff(seen: Annotations, planned: Mapping[str, Changes]) -> Iterator[str]:
    """As `kubectl annotate` takes them."""
    for name, changes in planned.items():
        differing = {key: value for key, value in changes.items() if seen[name].get(key) != value}
        arguments = (f"{key}-" if value is None else f"{key}={value}" for key, value in differing.items())
        yield f"{name}: {', '.join(arguments)}"


def annotate_all(
    cluster: Cluster, seen: Annotations, planned: Mapping[str, Changes], note: Note | None, now: datetime
) -> dict[str, str]:
    """Returns why, for each organization that could not be annotated."""

    def write(name: str) -> str:
        def decide(current: Mapping[str, str]) -> Changes:
            if any(current.get(key) != seen[name].get(key) for key in (*BY_FIELD.values(), *names.PROVIDER_IDS)):
                raise ClusterError("its annotations have changed meanwhile. Run this again.")
            return noted(current, planned[name], note, now) if note else planned[name]

        try:
            return "" if annotate(cluster, name, decide) else "its Organization is gone."
        except ClusterError as error:
            return str(error)

    return {name: failure for name, failure in zip(planned, concurrently(write, planned), strict=True) if failure}

"""Writes planned annotations to Organizations, but never over a change that was made since they were planned."""

from collections.abc import Iterator, Mapping
from datetime import datetime

from kubedc_quota.cluster.client import Cluster, ClusterError, concurrently
from kubedc_quota.cluster.subscriptions import Changes, annotate
from kubedc_quota.quota import names
from kubedc_quota.sources.annotations import BY_FIELD
from kubedc_quota.sources.notes import Note, noted

Annotations = Mapping[str, Mapping[str, str]]
"""The annotations of each Organization, by its name."""


def annotation_diff(seen: Annotations, planned: Mapping[str, Changes]) -> Iterator[str]:
    """One line for each organization, with its changes spelt as the arguments of `kubectl annotate`."""
    for name, changes in planned.items():
        differing = {key: value for key, value in changes.items() if seen[name].get(key) != value}
        arguments = (f"{key}-" if value is None else f"{key}={value}" for key, value in differing.items())
        yield f"{name}: {', '.join(arguments)}"


def annotate_all(
    cluster: Cluster, seen: Annotations, planned: Mapping[str, Changes], note: Note | None, now: datetime
) -> dict[str, str]:
    """Writes the planned changes, and returns the reason for each organization that could not be annotated.

    `seen` has the annotations from which the changes were planned. The `note` tells the history who made them.
    """

    def write(name: str) -> str:
        def decide(current: Mapping[str, str]) -> Changes:
            if any(current.get(key) != seen[name].get(key) for key in (*BY_FIELD.values(), *names.PROVIDER_IDS)):
                raise ClusterError("its annotations have changed meanwhile. Run this again.")
            return noted(current, planned[name], note, now) if note else planned[name]

        try:
            return "" if annotate(cluster, name, decide) else "its Organization is gone."
        except ClusterError as error:
            return str(error)

    failures = concurrently(write, planned)
    return {name: failure for name, failure in zip(planned, failures, strict=True) if failure}

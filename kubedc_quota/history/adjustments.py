"""Adds a credit or a charge to a history."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path

from kubedc_quota.cluster.access import identity
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.errors import CannotRunError
from kubedc_quota.history.authors import clipped
from kubedc_quota.history.entries import Adjustment, Author, Entry, Source
from kubedc_quota.history.historian import retried
from kubedc_quota.history.store import Store
from kubedc_quota.sources.git import git


def operator(cluster: Cluster, folder: Path, reason: str) -> Author:
    """People share the deployer's identity, so the name that they commit under comes first."""
    who = identity(cluster).username
    with suppress(CannotRunError):
        name, email = (
            git(folder, "config", key).decode(errors="replace").strip() for key in ("user.name", "user.email")
        )
        who = f"{name} <{email}>, as {who}"
    return clipped(Author(Source.OPERATOR, who, reason))


def adjustment_entry(last: Entry, adjustment: Adjustment, author: Author, now: datetime) -> Entry:
    at = now.replace(microsecond=0)
    return Entry(at, author, last.subscription, {}, last.labels, billing=last.billing, adjustment=adjustment)


def add_adjustment(store: Store, name: str, adjustment: Adjustment, author: Author, now: datetime) -> None:
    """Once, also where a request was repeated because its reply was lost."""

    def alike() -> int:
        made = (now.replace(microsecond=0), author, adjustment)
        entries = dict(store.histories(lambda _: None, name)).get(name, ())
        return sum((entry.at, entry.author, entry.adjustment) == made for entry in entries)

    before = alike()

    def append() -> None:
        head = store.head(name)
        if head.last is None:
            raise CannotRunError(f"The history of {name} has lost its latest entries. Run `pulumi up` first.")
        if alike() == before:
            store.append(name, head, [adjustment_entry(head.last, adjustment, author, now)], head.terms, head.basis)

    retried(append)

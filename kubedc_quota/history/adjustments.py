"""Adds a credit or a charge to a history. Entries are never rewritten, so this is how a month is corrected."""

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
    """The person who runs the command. People share the deployer's identity, so their git name comes first."""
    who = identity(cluster).username
    with suppress(CannotRunError):
        name = git(folder, "config", "user.name").decode(errors="replace").strip()
        email = git(folder, "config", "user.email").decode(errors="replace").strip()
        who = f"{name} <{email}>, as {who}"
    return clipped(Author(Source.OPERATOR, who, reason))


def adjustment_entry(last: Entry, adjustment: Adjustment, author: Author, now: datetime) -> Entry:
    """The entry repeats the subscription, labels and billing details of `last`, because it changes none of them."""
    at = now.replace(microsecond=0)
    return Entry(at, author, last.subscription, {}, last.labels, billing=last.billing, adjustment=adjustment)


def add_adjustment(store: Store, name: str, adjustment: Adjustment, author: Author, now: datetime) -> None:
    """Adds the adjustment exactly once, even if a request is repeated because its reply was lost."""

    def count_copies() -> int:
        wanted = (now.replace(microsecond=0), author, adjustment)
        entries = dict(store.histories(lambda _: None, name)).get(name, ())
        return sum((entry.at, entry.author, entry.adjustment) == wanted for entry in entries)

    copies_before = count_copies()

    def append() -> None:
        head = store.head(name)
        if head.last is None:
            raise CannotRunError(f"The history of {name} has lost its latest entries. Run `pulumi up` first.")
        if count_copies() == copies_before:
            store.append(name, head, [adjustment_entry(head.last, adjustment, author, now)], head.terms, head.basis)

    retried(append)

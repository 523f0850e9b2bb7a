"""Which organizations get a `Workloads` resource.

Most organizations never need the resource, and each resource costs time in every run and money on Pulumi Cloud. So an
organization gets its `Workloads` with its first work. It then keeps the resource, or the next preview would show a
deletion. A program cannot read its state, so those organizations are noted in the ConfigMap that all writers share.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.cluster.writers import WritersNote, note_in, update_note, writers_key
from kubedc_quota.reconcile.result import Reconciliation
from kubedc_quota.run.change_set import ChangeSet


def has_steps(result: Reconciliation) -> bool:
    """Whether the organization has a change that the Kubernetes provider cannot make."""
    return not all(change.action.is_the_providers for change in result.changes)


def noted_with_workloads(change_set: ChangeSet) -> frozenset[str]:
    settings = change_set.fleet.settings
    return note_in(change_set.inventory.get(writers_key(settings)), settings).with_workloads


def needing_workloads(change_set: ChangeSet) -> set[str]:
    noted = noted_with_workloads(change_set)
    return {
        result.name
        for result in change_set.organizations
        if result.name in noted or has_steps(result) or change_set.is_repriced(result.name)
    }


def note_with_workloads(change_set: ChangeSet, names: Collection[str]) -> None:
    """Adds these organizations to the note. The same write drops the organizations whose namespaces are gone."""
    if noted_with_workloads(change_set).issuperset(names):
        return
    inventory = change_set.inventory

    def decide(note: WritersNote) -> WritersNote:
        remaining = {
            name
            for name in note.with_workloads
            if not inventory.is_whole or name in inventory.namespaces or name in change_set.results
        }
        return replace(note, with_workloads=frozenset({*remaining, *names}))

    # If the note cannot be written, the next run deletes an idle `Workloads`, which changes nothing in the cluster.
    with suppress(ClusterError):
        update_note(change_set.cluster, change_set.fleet.settings, decide)

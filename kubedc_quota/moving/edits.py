"""Collects changes to organizations' entries, and makes them in the files or in the annotations.

`set` and `move` share this, so both show a change, validate it and guard against other writers in the same way.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from kubedc_quota.cluster.access import identity
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.subscriptions import Changes, organization_key
from kubedc_quota.errors import QuotaError
from kubedc_quota.moving.annotating import annotate_all, annotation_diff
from kubedc_quota.moving.editing import FileEdit
from kubedc_quota.moving.entries import as_text, entry_of, with_changes
from kubedc_quota.quota.kinds import Manifest, mapping_at
from kubedc_quota.run.fleet import Fleet, Sources
from kubedc_quota.sources.annotations import annotations_for, entry_in, read_labels
from kubedc_quota.sources.notes import Note
from kubedc_quota.sources.organizations import read_organizations
from kubedc_quota.sources.stack import Stack
from kubedc_quota.sources.text import display_name, files_at, read_text


def texts_of(stack: Stack) -> dict[str, str]:
    """The text of each organizations file. Call this before loading the fleet, so that any later edit is noticed."""
    if not stack.settings.live_organizations:
        with suppress(QuotaError):  # Loading the fleet reports the same error.
            files = files_at(stack.root / stack.settings.organizations)
            return {display_name(file): read_text(file) for file in files if file.is_file()}
    return {}


class Edits:
    def __init__(self, stack: Stack, fleet: Fleet, cluster: Cluster | None, texts: Mapping[str, str]) -> None:
        """With a cluster, `fleet` must have the entitlements in force, which ignore dates that are already spent."""
        self.fleet = fleet
        self.cluster = cluster
        self._stack = stack
        self._texts = texts
        self.changes: dict[str, Mapping[str, Any]] = {}
        """By organization, the new value of each field. None removes the field."""
        self._files: dict[str, FileEdit] = {}

    @property
    def is_live(self) -> bool:
        return self.fleet.settings.live_organizations

    def is_annotated(self, name: str) -> bool:
        """Whether the organization's terms are annotations, in the cluster or on a manifest in a file."""
        return self.is_live or self._file_of(name).written[name].is_manifest

    def entry(self, name: str) -> dict[str, Any]:
        """The organization's entry as its file has it. Annotations are translated to the fields of an entry."""
        if not self.is_annotated(name):
            return dict(as_text(self._file_of(name).written[name].values))
        if self.is_live and self.cluster:
            stored = self.cluster.get(organization_key(name))
            metadata = {"annotations": self.fleet.annotations[name], "labels": mapping_at(stored, "metadata", "labels")}
        else:
            metadata = self._file_of(name).written[name].values
        labels, _ = read_labels({"metadata": metadata})
        entry = entry_in(mapping_at(metadata, "annotations"))
        if labels:
            entry = {"labels": labels} | entry
        return dict(as_text(entry))

    def past_next(self, name: str) -> dict[str, Any]:
        """The changes that replace a `next` whose time has come with the values that are now in force."""
        stated = self.fleet.roster.organizations.get(name)
        if not (stated and stated.next and stated.next.at <= self.fleet.now):
            return {}
        in_force = entry_of(self.fleet.entitlements[name].organization)
        return {field: in_force.get(field) for field in stated.next.changes} | {"next": None}

    def change(self, name: str, changes: Mapping[str, Any]) -> None:
        """Raises SharedEntryError if a YAML anchor would carry the change to other entries."""
        if not self.is_live:
            self._file_of(name).change(name, changes)
        self.changes[name] = changes

    def diff(self) -> Iterator[str]:
        for edit in self._files.values():
            yield from edit.diff()
        yield from annotation_diff(self.fleet.annotations, self._annotations)

    def edited_fleet(self, moment: datetime) -> Fleet:
        """The fleet with the changes, as a run at `moment` would load it. Raises if an edited file is invalid."""
        return self._edited_sources.fleet(self._edited_objects(), moment)

    def carry_out(self, why: str) -> dict[str, str]:
        """Writes the changes, and returns the reason for each organization that could not be annotated.

        `why` is the reason that the history will give for a change of annotations.
        """
        if not self.changes:
            return {}
        if self.is_live and self.cluster:
            note = Note("operator", identity(self.cluster).username, why) if self.fleet.settings.history else None
            return annotate_all(self.cluster, self.fleet.annotations, self._annotations, note, self.fleet.now)
        self.edited_fleet(self.fleet.now)  # This raises rather than let an invalid file be saved.
        FileEdit.save_all([self._files[source] for source in self._changed_files])
        return {}

    @property
    def _annotations(self) -> dict[str, Changes]:
        return {name: annotations_for(changes) for name, changes in self.changes.items()} if self.is_live else {}

    @property
    def _changed_files(self) -> set[str]:
        return {self.fleet.roster.places[name][0] for name in self.changes}

    @cached_property
    def _edited_sources(self) -> Sources:
        stack = self._stack
        source = self.fleet.source
        if self.is_live:
            return Sources(stack, source, None)
        edited = {name: self._files[name].checked_text() for name in self._changed_files}

        def read(file: Path) -> str:
            return edited.get(display_name(file)) or read_text(file)

        path = stack.root / stack.settings.organizations
        return Sources(stack, source, read_organizations(path, source.offers, stack.settings, read))

    def _edited_objects(self) -> Iterator[Manifest]:
        changed = self._annotations
        for name, annotations in self.fleet.annotations.items():
            edited = with_changes(annotations, changed.get(name, {}))
            yield {"metadata": {"name": name, "namespace": name, "annotations": edited}}

    def _file_of(self, name: str) -> FileEdit:
        source = self.fleet.roster.places[name][0]
        if source not in self._files:
            self._files[source] = FileEdit(Path(source), self._texts.get(source))
        return self._files[source]

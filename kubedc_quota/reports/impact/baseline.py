"""Loads the fleet as it was at a git ref, for `impact` to compare with.

The settings, the catalogue and the organizations are that commit's. The clock is today's on both sides, so that
the passing of time does not show as a change.
"""

import tempfile
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.errors import InvalidInputError
from kubedc_quota.quota.settings import LIVE, Settings
from kubedc_quota.reports.impact.revision import Revision
from kubedc_quota.reports.subjects import with_shard
from kubedc_quota.run.fleet import Fleet, entitle_fleet, load_catalogue, load_fleet
from kubedc_quota.sources.project import PROJECT_FILES, find_project
from kubedc_quota.sources.roster import Roster
from kubedc_quota.sources.stack import PROJECT_FILE, Stack


@dataclass
class Baseline:
    ref: str
    commit: str
    settings: Settings | None = None
    fleet: Fleet | None = None
    """None if the catalogue did not exist at that commit, or if the files were invalid."""
    invalid: bool = False
    notes: list[str] = field(default_factory=list)


def load_baseline(
    ref: str, stack: Stack, read_stack: Callable[[], Stack], now: datetime, cluster: Cluster | None
) -> Baseline:
    """`read_stack` reads the stack from the current folder, so that the same options apply to both sides."""
    revision = Revision.find(stack.project_folder, ref)
    baseline = Baseline(ref, revision.commit)
    with tempfile.TemporaryDirectory(prefix="quotactl-") as folder:
        copy = _CommitCopy(revision, Path(folder).resolve(), baseline.notes)
        try:
            with chdir(copy.folder_for(Path.cwd())):
                base_stack = read_stack() if copy.export_stack_files(stack) else stack
                baseline.settings = base_stack.settings
                # Both sides use today's shard, because an organization that moves between stacks has not changed.
                baseline.fleet = _load(with_shard(base_stack, stack.settings.shard), copy, now, cluster)
        except InvalidInputError as error:
            # A change that fixes an invalid commit must still get its report.
            first = str(error.problems[0]).replace(f"{copy.root}/", "")
            baseline.invalid = True
            baseline.notes.append(f"The files at the base are invalid, so every organization shows as new: {first}")
    return baseline


def _load(base_stack: Stack, copy: "_CommitCopy", now: datetime, cluster: Cluster | None) -> Fleet | None:
    plans = copy.export_source(base_stack.root, base_stack.settings.plans)
    organizations = copy.export_source(base_stack.root, base_stack.settings.organizations)
    if plans is None:
        return None
    overlays = list(
        filter(None, (copy.export_source(base_stack.root, overlay) for overlay in base_stack.settings.overlays))
    )
    paths = {"plans": plans, "organizations": organizations, "overlays": overlays}
    base_stack = replace(base_stack, settings=base_stack.settings.model_copy(update=paths))
    if organizations is None:
        return entitle_fleet(base_stack.settings, load_catalogue(base_stack, cluster), Roster(), now)
    return load_fleet(base_stack, now, cluster)


@dataclass
class _CommitCopy:
    """A temporary folder with the repository's layout. Each file is copied from the commit when it is needed."""

    revision: Revision
    root: Path
    notes: list[str]

    def folder_for(self, folder: Path) -> Path:
        mirrored = self.root / (self.revision.place_of(folder) or "")
        mirrored.mkdir(parents=True, exist_ok=True)
        return mirrored

    def export_stack_files(self, stack: Stack) -> bool:
        """Copies the project file and the stack file. Returns False if the commit lacks either."""
        if not stack.name:
            return False
        place = self.revision.place_of(stack.project_folder) or Path()
        exported = any(self.revision.export(place / name, self.root) for name in PROJECT_FILES)
        missing = stack.files[0] if stack.files else Path(PROJECT_FILE)
        # The commit's own project file says where its stack file was. That may differ from where it is today.
        if exported and (project := find_project(self.root / place)):
            missing = project.stack_file(stack.name)
            if missing.is_relative_to(self.root) and self.revision.export(missing.relative_to(self.root), self.root):
                return True
        self.notes.append(f"{missing.name} is not in the base, so today's settings are used on both sides.")
        return False

    def export_source(self, project: Path, source: str) -> str | None:
        """Copies a source, and returns the path to read instead. Returns None if the commit lacks the source."""
        if source == LIVE:
            return LIVE
        path = project / source
        if path.is_relative_to(self.root):
            path = self.revision.repository / path.relative_to(self.root)
        place = self.revision.place_of(path)
        if place is None:
            self.notes.append(f"{path} is outside the repository, so today's file is used on both sides.")
            return str(path)
        if not self.revision.export(place, self.root):
            self.notes.append(f"{place} is not in the base, so every organization shows as new.")
            return None
        return str(self.root / place)

"""The fleet as it stood at a git ref: that commit's settings, catalogue and organizations, at today's clock."""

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
    """None where the catalogue did not exist yet, or the files were invalid."""
    invalid: bool = False
    notes: list[str] = field(default_factory=list)


def load_baseline(
    ref: str, stack: Stack, read_stack: Callable[[], Stack], now: datetime, cluster: Cluster | None
) -> Baseline:
    """`read_stack` reads the stack from the current folder, so the same options apply to both sides."""
    revision = Revision.find(stack.project_folder, ref)
    baseline = Baseline(ref, revision.commit)
    with tempfile.TemporaryDirectory(prefix="quotactl-") as folder:
        copy = _Copy(revision, Path(folder).resolve(), baseline.notes)
        try:
            with chdir(copy.folder_for(Path.cwd())):
                then = read_stack() if copy.export_stack_files(stack) else stack
                baseline.settings = then.settings
                # Today's shard on both sides: an organization that moves between stacks has not changed.
                baseline.fleet = _load(with_shard(then, stack.settings.shard), copy, now, cluster)
        except InvalidInputError as error:
            # A change that fixes a broken commit must still get its report.
            first = str(error.problems[0]).replace(f"{copy.root}/", "")
            baseline.invalid = True
            baseline.notes.append(f"The files at the base are invalid, so every organization shows as new: {first}")
    return baseline


def _load(then: Stack, copy: "_Copy", now: datetime, cluster: Cluster | None) -> Fleet | None:
    plans, organizations = (
        copy.export_source(then.root, each) for each in (then.settings.plans, then.settings.organizations)
    )
    if plans is None:
        return None
    overlays = list(filter(None, (copy.export_source(then.root, each) for each in then.settings.overlays)))
    paths = {"plans": plans, "organizations": organizations, "overlays": overlays}
    then = replace(then, settings=then.settings.model_copy(update=paths))
    if organizations is None:
        return entitle_fleet(then.settings, load_catalogue(then, cluster), Roster(), now)
    return load_fleet(then, now, cluster)


@dataclass
class _Copy:
    """A folder laid out like the repository, filled from the commit as files are asked for."""

    revision: Revision
    root: Path
    notes: list[str]

    def folder_for(self, folder: Path) -> Path:
        mirrored = self.root / (self.revision.place_of(folder) or "")
        mirrored.mkdir(parents=True, exist_ok=True)
        return mirrored

    def export_stack_files(self, stack: Stack) -> bool:
        if not stack.name:
            return False
        place = self.revision.place_of(stack.project_folder) or Path()
        exported = any(self.revision.export(place / name, self.root) for name in PROJECT_FILES)
        missing = stack.files[0] if stack.files else Path(PROJECT_FILE)
        # The base's own project file says where its stack file was, which need not be where it is today.
        if exported and (project := find_project(self.root / place)):
            missing = project.stack_file(stack.name)
            if missing.is_relative_to(self.root) and self.revision.export(missing.relative_to(self.root), self.root):
                return True
        self.notes.append(f"{missing.name} is not in the base, so today's settings are used on both sides.")
        return False

    def export_source(self, project: Path, source: str) -> str | None:
        """What to read in its place, or None if it did not exist."""
        if source == LIVE:
            return LIVE
        path = project / source
        if path.is_relative_to(self.root):
            path = self.revision.repository / path.relative_to(self.root)
        if (place := self.revision.place_of(path)) is None:
            self.notes.append(f"{path} is outside the repository, so today's file is used on both sides.")
            return str(path)
        if not self.revision.export(place, self.root):
            self.notes.append(f"{place} is not in the base, so every organization shows as new.")
            return None
        return str(self.root / place)

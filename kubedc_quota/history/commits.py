"""Finds the commit that changed a field of an organization's entry, a plan or a setting.

The search compares parsed values. `git blame` would mislead, because a payment may only delete lines, and an entry
may move to another file.
"""

import io
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from kubedc_quota.errors import CannotRunError, QuotaError
from kubedc_quota.history.entries import Author, Source
from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import dig, mapping_at
from kubedc_quota.sources.document import parse_documents
from kubedc_quota.sources.git import git
from kubedc_quota.sources.text import SUFFIXES, decode, files_at, read_text

MAX_COMMITS = 200

Subject = tuple[str, str]
"""A section of a file and a name in that section, such as ("plans", "pro-pool")."""
Fields = Mapping[str, Any]
"""Field names are in lower case with no dashes, so that an entry and an Organization's annotations agree."""
Values = Mapping[Subject, Fields]
FieldFilter = Callable[[Subject, str], bool]

ORGANIZATIONS = "organizations"
_LOG_FORMAT = "--format=%x01%H%x00%P%x00%aN <%aE>%x00%s (commit %h)"


class UncommittedError(Exception):
    """The field in question has an edit that is not committed, so git does not know its author."""


class _Commit(NamedTuple):
    hash: str
    has_parent: bool
    author: Author
    blobs_before: tuple[str, ...]
    """The hashes of the files that the commit changed, as they were before it."""
    blobs_after: tuple[str, ...]


class _SubjectEdit(NamedTuple):
    before: Fields
    after: Fields


def checked_out(folder: Path) -> str:
    """The hash of HEAD, or "" outside a git repository."""
    with suppress(QuotaError):
        return git(folder, "rev-parse", "HEAD").decode().strip()
    return ""


class Commits:
    """The commits that changed some files and folders.

    Git's answers are cached, so that a run asks as often for 1,000 organizations as for one. Make a new instance for
    each batch, since the checkout may have changed.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = [path.resolve() for path in paths]
        self._folder = self._paths[0].parent
        self._pathspec = ["--", *map(str, self._paths)]
        self._commits_after: dict[str, set[str] | None] = {}
        self._edits_by_commit: dict[str, Mapping[Subject, _SubjectEdit]] = {}
        self._failure = ""
        self._lock = threading.Lock()

    @cached_property
    def current(self) -> Values:
        """What the files have now, committed or not."""
        return _merged(_values_in(read_text(file)) for path in self._paths for file in files_at(path))

    def last_to_change(self, subjects: Sequence[Subject], is_wanted: FieldFilter, since: str = "") -> Author | None:
        """The author of the latest commit after `since` that gave a wanted field its current value.

        Raises UncommittedError if such a field has an uncommitted edit, and QuotaError if git cannot answer.
        """
        # Organizations are recorded in parallel, and each thread would otherwise read the same commits.
        with self._lock:
            if self._failure:
                raise CannotRunError(self._failure)
            try:
                return self._search(subjects, is_wanted, since)
            except QuotaError as error:
                self._failure = str(error)
                raise

    def _search(self, subjects: Sequence[Subject], is_wanted: FieldFilter, since: str) -> Author | None:
        self._require_committed(subjects, is_wanted)
        newer = self._hashes_after(since)
        for commit in self._log:
            if newer is not None and commit.hash not in newer:
                continue
            # The first commit of a shallow clone seems to add everything.
            if not commit.has_parent and self._is_shallow:
                return None
            if commit.hash not in self._edits_by_commit:
                self._edits_by_commit[commit.hash] = _edits(self._folder, commit.blobs_before, commit.blobs_after)
            edits = self._edits_by_commit[commit.hash]
            for subject in filter(edits.__contains__, subjects):
                edit, current = edits[subject], self.current.get(subject, {})
                for field in _changed_fields(edit):
                    # A merge or an overlay may have kept another value than this commit's.
                    if is_wanted(subject, field) and edit.after.get(field) == current.get(field):
                        return commit.author
                # This commit added the entry. Older commits are about an earlier customer of the same name.
                if subject[0] == ORGANIZATIONS and not edit.before:
                    return None
        return None

    def _require_committed(self, subjects: Sequence[Subject], is_wanted: FieldFilter) -> None:
        for subject in subjects:
            uncommitted = _SubjectEdit(self._committed.get(subject, {}), self.current.get(subject, {}))
            if any(is_wanted(subject, field) for field in _changed_fields(uncommitted)):
                raise UncommittedError

    @cached_property
    def _log(self) -> list[_Commit]:
        options = ("--raw", "--no-abbrev", "--no-renames", "--root", "--no-show-signature", f"-{MAX_COMMITS}")
        commits = []
        for record in self._git("log", *options, _LOG_FORMAT, *self._pathspec).split("\x01")[1:]:
            heading, *lines = record.split("\n")
            commit, parents, who, why = heading.split("\0")
            files = [line.split() for line in lines if _names_an_input_file(line)]
            before = tuple(file[2] for file in files)
            after = tuple(file[3] for file in files)
            commits.append(_Commit(commit, bool(parents), Author(Source.COMMIT, who, why), before, after))
        return commits

    @cached_property
    def _committed(self) -> Values:
        if not self._git("--no-optional-locks", "status", "--porcelain", "--ignored", *self._pathspec):
            return self.current
        # One listing for each path keeps their order, in which a later overlay wins.
        listings = (self._git("ls-tree", "-r", "HEAD", "--", str(path)).splitlines() for path in self._paths)
        blobs = [line.split()[2] for lines in listings for line in lines if _names_an_input_file(line)]
        return _values_of_blobs(self._folder, blobs)

    @cached_property
    def _is_shallow(self) -> bool:
        return self._git("rev-parse", "--is-shallow-repository").strip() == "true"

    def _hashes_after(self, since: str) -> set[str] | None:
        """None if `since` is empty, or this clone does not reach back to that commit."""
        if since not in self._commits_after:
            newer = None
            with suppress(QuotaError):
                newer = set(self._git("rev-list", f"{since}..HEAD").split()) if since.isalnum() else None
            self._commits_after[since] = newer
        return self._commits_after[since]

    def _git(self, *arguments: str) -> str:
        return git(self._folder, *arguments).decode(errors="replace")


def _names_an_input_file(line: str) -> bool:
    """`line` is from `git log --raw` or `git ls-tree`, which end each file's line with a tab and the path."""
    return "\t" in line and line.rstrip('"').lower().endswith(SUFFIXES)


def _changed_fields(edit: _SubjectEdit) -> list[str]:
    return [field for field in {*edit.before, *edit.after} if edit.before.get(field) != edit.after.get(field)]


@lru_cache(maxsize=2 * MAX_COMMITS)
def _edits(folder: Path, blobs_before: tuple[str, ...], blobs_after: tuple[str, ...]) -> dict[Subject, _SubjectEdit]:
    """The subjects that one commit changed. The cache serves `watch`, which asks again for each batch."""
    before = _values_of_blobs(folder, blobs_before)
    after = _values_of_blobs(folder, blobs_after)
    changed = (subject for subject in {*before, *after} if before.get(subject) != after.get(subject))
    return {subject: _SubjectEdit(before.get(subject, {}), after.get(subject, {})) for subject in changed}


def _merged(files: Iterable[Values]) -> Values:
    parts = list(files)
    if len(parts) == 1:
        return parts[0]
    merged: dict[Subject, Fields] = {}
    for values in parts:
        merged |= {subject: {**merged.get(subject, {}), **fields} for subject, fields in values.items()}
    return merged


def _values_of_blobs(folder: Path, blobs: Sequence[str]) -> Values:
    """Reads all blobs with one call of git. A hash of zeros stands for a file that does not exist."""
    existing = [blob for blob in blobs if blob.strip("0")]
    if not existing:
        return {}
    reply = io.BytesIO(git(folder, "cat-file", "--batch", stdin="".join(f"{blob}\n" for blob in existing)))
    files = []
    for blob in existing:
        size = reply.readline().rstrip().rpartition(b" ")[2]
        if not size.isdigit():
            raise CannotRunError(f"git: this clone lacks the object {blob}.")
        content = reply.read(int(size) + 1)[:-1]
        with suppress(QuotaError):  # A commit may have broken the file, and the next commit repaired it.
            files.append(_values_in(decode(content, blob)))
    return _merged(files)


@lru_cache(maxsize=256)
def _values_in(text: str) -> Values:
    documents = parse_documents(text, "", [])
    return {subject: fields for document in documents for subject, fields in _subjects_in(document.root)}


def _subjects_in(root: Any) -> Iterator[tuple[Subject, Fields]]:
    """`root` is a plain file of ours, the catalogue's ConfigMap, an Organization, or a List of manifests."""
    if not dig(root, "kind"):
        for section, subjects in mapping_at(root).items():
            for name, fields in mapping_at(subjects).items():
                yield (section, name), _normalized(fields) if isinstance(fields, dict) else {"": fields}
    elif isinstance(catalogue := dig(root, "data", names.CATALOGUE_KEY), str):
        yield from _values_in(catalogue).items()
    elif isinstance(name := dig(root, "metadata", "name"), str):
        annotations = mapping_at(root, "metadata", "annotations").items()
        fields = {key.removeprefix(names.BILLING).removesuffix("-id"): value for key, value in annotations}
        labels = [fields.get("labels"), dig(root, "metadata", "labels")]
        yield (ORGANIZATIONS, name), _normalized(fields | {"labels": labels})
    elif isinstance(items := dig(root, "items"), list):
        for item in items:
            yield from _subjects_in(item)


def _normalized(fields: Fields) -> dict[str, Any]:
    return {key.lower().replace("-", ""): value for key, value in fields.items()}

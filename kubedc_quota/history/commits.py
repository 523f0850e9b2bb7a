"""Finds the commit that changed a field of an entry, a plan or a setting.

It compares values. Lines would mislead: a payment may only delete lines, and an entry may move to another file.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from kubedc_quota.errors import QuotaError
from kubedc_quota.history.entries import Author, Source
from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import dig, mapping_at
from kubedc_quota.sources.document import parse_documents
from kubedc_quota.sources.git import git
from kubedc_quota.sources.text import SUFFIXES, decode, files_at, read_text

MAX_COMMITS = 200

Subject = tuple[str, str]
"""A section and a name in it, such as ("plans", "pro-pool")."""
Values = Mapping[Subject, Mapping[str, Any]]
"""The fields of each subject. Their names are in lower case with no dashes, so both file formats agree."""
Wanted = Callable[[Subject, str], bool]

ORGANIZATIONS = "organizations"
_FORMAT = "--format=%x01%H%x00%P%x00%aN <%aE>%x00%s (commit %h)"


class UncommittedError(Exception):
    pass


class _Commit(NamedTuple):
    hash: str
    has_parent: bool
    author: Author
    blobs: list[tuple[str, str]]
    """Each file before and after."""


def checked_out(folder: Path) -> str:
    with suppress(QuotaError):
        return git(folder, "rev-parse", "HEAD").decode().strip()
    return ""


class Commits:
    """Those that changed these files and folders. It remembers what git has said, so it serves one batch."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = [path.resolve() for path in paths]
        self._folder, self._places = self._paths[0].parent, ["--", *map(str, self._paths)]
        self._ranges: dict[str, set[str] | None] = {}

    @cached_property
    def current(self) -> Values:
        return _merged(_values_in(read_text(file)) for path in self._paths for file in files_at(path))

    def last_to_change(self, subjects: Sequence[Subject], wanted: Wanted, since: str = "") -> Author | None:
        """Among the commits after `since`. Raises QuotaError where git cannot say."""
        if any(_differing(self._committed, self.current, subjects, wanted)):
            raise UncommittedError
        newer = self._after(since)
        for commit in self._log:
            if newer is not None and commit.hash not in newer:
                continue
            # The first commit of a shallow clone seems to add everything.
            if not commit.has_parent and self._is_shallow:
                return None
            before, after = (_merged(_blob(self._folder, pair[side]) for pair in commit.blobs) for side in (0, 1))
            for subject, field in _differing(before, after, subjects, wanted):
                # A merge or an overlay may have kept another value.
                if after.get(subject, {}).get(field) == self.current.get(subject, {}).get(field):
                    return commit.author
        return None

    @cached_property
    def _log(self) -> list[_Commit]:
        options = ("--raw", "--no-abbrev", "--no-renames", "--root", "--no-show-signature", f"-{MAX_COMMITS}", _FORMAT)
        commits = []
        for record in self._git("log", *options, *self._places).split("\x01")[1:]:
            heading, *lines = record.split("\n")
            commit, parents, who, why = heading.split("\0")
            files = (line.split() for line in lines if _is_read(line))
            author = Author(Source.COMMIT, who, why)
            commits.append(_Commit(commit, bool(parents), author, [(file[2], file[3]) for file in files]))
        return commits

    @cached_property
    def _committed(self) -> Values:
        status = self._git("--no-optional-locks", "status", "--porcelain", "--ignored", *self._places)
        if not status:
            return self.current
        listed = (self._git("ls-tree", "-r", "HEAD", "--", str(path)).splitlines() for path in self._paths)
        return _merged(_blob(self._folder, line.split()[2]) for lines in listed for line in lines if _is_read(line))

    @cached_property
    def _is_shallow(self) -> bool:
        return self._git("rev-parse", "--is-shallow-repository").strip() == "true"

    def _after(self, since: str) -> set[str] | None:
        """None where this clone does not reach back to `since`."""
        if since not in self._ranges:
            newer = None
            with suppress(QuotaError):
                newer = set(self._git("rev-list", f"{since}..HEAD").split()) if since.isalnum() else None
            self._ranges[since] = newer
        return self._ranges[since]

    def _git(self, *arguments: str) -> str:
        return git(self._folder, *arguments).decode(errors="replace")


def _is_read(line: str) -> bool:
    """Of a line of git's that ends in a tab and a path."""
    return "\t" in line and line.rstrip('"').lower().endswith(SUFFIXES)


def _differing(
    before: Values, after: Values, subjects: Sequence[Subject], wanted: Wanted
) -> Iterator[tuple[Subject, str]]:
    for subject in subjects:
        old, new = before.get(subject, {}), after.get(subject, {})
        for field in {*old, *new}:
            if old.get(field) != new.get(field) and wanted(subject, field):
                yield subject, field


def _merged(files: Iterable[Values]) -> Values:
    if len(parts := list(files)) == 1:
        return parts[0]
    merged: dict[Subject, Mapping[str, Any]] = {}
    for values in parts:
        merged |= {subject: {**merged.get(subject, {}), **fields} for subject, fields in values.items()}
    return merged


@lru_cache(maxsize=256)
def _blob(folder: Path, blob: str) -> Values:
    if not blob.strip("0"):
        return {}
    content = git(folder, "cat-file", "blob", blob)
    with suppress(QuotaError):  # A commit may have broken the file, and the next one mended it.
        return _values_in(decode(content, blob))
    return {}


@lru_cache(maxsize=256)
def _values_in(text: str) -> Values:
    return {subject: fields for document in parse_documents(text, "", []) for subject, fields in _in(document.root)}


def _in(root: Any) -> Iterator[tuple[Subject, Mapping[str, Any]]]:
    if not dig(root, "kind"):
        for section, subjects in mapping_at(root).items():
            for name, fields in mapping_at(subjects).items():
                yield (section, name), _named(fields) if isinstance(fields, dict) else {"": fields}
    elif isinstance(catalogue := dig(root, "data", names.CATALOGUE_KEY), str):
        yield from _values_in(catalogue).items()
    elif isinstance(name := dig(root, "metadata", "name"), str):
        annotations = mapping_at(root, "metadata", "annotations").items()
        fields = {key.removeprefix(names.BILLING).removesuffix("-id"): value for key, value in annotations}
        labels = [fields.get("labels"), dig(root, "metadata", "labels")]
        yield (ORGANIZATIONS, name), _named(fields | {"labels": labels})
    elif isinstance(items := dig(root, "items"), list):
        yield from (found for item in items for found in _in(item))


def _named(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {key.lower().replace("-", ""): value for key, value in fields.items()}

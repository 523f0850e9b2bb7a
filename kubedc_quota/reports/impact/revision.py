"""Reads files as they were at a git commit. It reads only git's objects, and never the working tree or the index."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from kubedc_quota.errors import CannotRunError, quote
from kubedc_quota.sources.git import git
from kubedc_quota.sources.text import SUFFIXES


@dataclass(frozen=True)
class Revision:
    repository: Path
    commit: str

    @classmethod
    def find(cls, folder: Path, ref: str) -> Self:
        try:
            repository = Path(os.fsdecode(git(folder, "rev-parse", "--show-toplevel")).removesuffix("\n"))
        except CannotRunError as error:
            raise CannotRunError(f"{error} `impact` compares with a commit, so run it in a git checkout.") from None
        try:
            commit = git(folder, "rev-parse", "--verify", "--end-of-options", f"{ref}^{{commit}}").decode().strip()
            git(folder, "cat-file", "-e", commit)  # rev-parse also accepts ^REF, which names no object.
        except CannotRunError:
            raise CannotRunError(
                f"--base: {quote(ref)} is not a commit here. Check the name; in a shallow clone, fetch it."
            ) from None
        return cls(repository.resolve(), commit)

    def place_of(self, path: Path) -> Path | None:
        """The path relative to the repository's root, or None if it is outside the repository."""
        for candidate in (Path(os.path.normpath(path.absolute())), path.resolve()):
            if candidate.is_relative_to(self.repository):
                return candidate.relative_to(self.repository)
        return None

    def export(self, place: Path, destination: Path) -> bool:
        """Writes a file, or a folder's YAML and JSON files, below `destination`. Returns False if there are none."""
        [(kind, object_id, content)] = self._read([place])
        files = {place: content} if kind == "blob" else {}
        if kind == "tree":
            names = os.fsdecode(git(self.repository, "ls-tree", "-r", "-z", "--name-only", object_id)).split("\0")
            wanted = [Path(name) for name in names if name.lower().endswith(SUFFIXES) and name.isprintable()]
            places = [place / name for name in wanted if ".." not in name.parts and not name.is_absolute()]
            found = zip(places, self._read(places), strict=True)
            files = {path: content for path, (kind, _, content) in found if kind == "blob"}
        for path, content in files.items():
            (destination / path).parent.mkdir(parents=True, exist_ok=True)
            (destination / path).write_bytes(content)
        return bool(files)

    def _read(self, places: list[Path]) -> list[tuple[str, str, bytes]]:
        """The kind, id and content of each path. Symbolic links are followed as they were at the commit."""
        requests = "".join(f"{self.commit}:{'/'.join(place.parts)}\n" for place in places)
        replies = io.BytesIO(git(self.repository, "cat-file", "--batch", "--follow-symlinks", stdin=requests))
        found = []
        for _ in places:
            # "<id> <kind> <size>", or "<fault> <size>" for a link that leads nowhere, or "<name> missing".
            *words, size = os.fsdecode(replies.readline()).split()
            content = replies.read(int(size) + 1)[:-1] if size.isdecimal() else b""
            found.append((words[-1] if size.isdecimal() else size, words[0], content))
        return found

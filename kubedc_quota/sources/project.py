"""Finds a project and its stack files by Pulumi's own rules, so that quotactl reads the files that Pulumi does."""

import os
from dataclasses import dataclass
from pathlib import Path

from kubedc_quota.errors import InvalidInputError, Problem
from kubedc_quota.quota.kinds import dig
from kubedc_quota.sources.document import Document, parse_documents
from kubedc_quota.sources.text import display_name, read_text

NAMESPACE = "kubedc-quota"
PROJECT_FILES = ("Pulumi.json", "Pulumi.yaml", "Pulumi.yml")
"""The names of a project file, in the order in which Pulumi tries them."""


@dataclass(frozen=True)
class Project:
    file: Path
    document: Document

    @property
    def name(self) -> str:
        return self._text("name") or NAMESPACE

    @property
    def program_folder(self) -> Path:
        """Where Pulumi runs the program: beside the project file, or where `main` points."""
        main = Path(os.path.normpath(self.file.parent / self._text("main")))
        return main.parent if main.suffix == ".py" or main.is_file() else main

    @property
    def stack_folder(self) -> Path:
        # Pulumi also takes `config: FOLDER` for this. It joins even an absolute path to the project's folder.
        folder = self._text("stackConfigDir") or self._text("config")
        return Path(os.path.normpath(self.file.parent / folder.lstrip("/")))

    def stack_file(self, stack: str) -> Path:
        """The stack's file. It has the same extension as the project file, because Pulumi tries no other."""
        return self.stack_folder / f"Pulumi.{stack.rpartition('/')[2]}{self.file.suffix}"

    def stack_names(self) -> list[str]:
        files = self.stack_folder.glob(f"Pulumi.*{self.file.suffix}")
        return sorted(file.stem.removeprefix("Pulumi.") for file in files)

    def _text(self, key: str) -> str:
        value = dig(self.document.root, key)
        return value if isinstance(value, str) else ""


def find_project(start: Path) -> Project | None:
    """The project in `start`, or in the nearest folder above `start` that has a project file."""
    candidates = (folder / name for folder in (start, *start.parents) for name in PROJECT_FILES)
    file = next(filter(os.path.isfile, candidates), None)
    return Project(file, read_document(file)) if file else None


def read_document(path: Path) -> Document:
    problems: list[Problem] = []
    documents = parse_documents(read_text(path), display_name(path), problems)
    if problems:
        raise InvalidInputError(problems)
    return documents[0] if documents else Document(display_name(path), None)

"""Reads a stack's settings, from the engine's config or from the project's own files.

The Pulumi program does the first and quotactl the second, and both must get the same result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem, listing, quote
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.config import (
    KEYS,
    LISTS,
    Values,
    from_engine,
    from_files,
    merged,
    misspelt,
    mistyped,
    old_defaults,
    only_in_environment,
    secrets_in,
    setting_of,
    unquoted_names,
)
from kubedc_quota.sources.document import Document, parse_documents
from kubedc_quota.sources.project import NAMESPACE as NAMESPACE
from kubedc_quota.sources.project import Project, find_project, read_document
from kubedc_quota.sources.text import SUFFIXES, display_name, read_text
from kubedc_quota.sources.validation import validate

PROJECT_FILE = "Pulumi.yaml"

_LISTS = (*LISTS, "deployers", "exemptGroups")


@dataclass(frozen=True)
class Stack:
    name: str
    root: Path
    """The folder that relative paths in the settings start from. Pulumi runs the program there."""
    settings: Settings
    project: str = NAMESPACE
    """The name in Pulumi.yaml."""
    files: tuple[Path, ...] = ()
    """The project file and then the stack file, each if it exists."""
    overrides: tuple[str, ...] = ()
    """Each KEY=VALUE that the command line has set."""
    warnings: tuple[Problem, ...] = ()
    """Warnings about the project file and the stack file."""

    @property
    def short_name(self) -> str:
        """The stack's name, without the Pulumi organization and project that may precede it."""
        return self.name.rpartition("/")[2]

    @property
    def project_folder(self) -> Path:
        """Where to run `pulumi`. It is not `root` when Pulumi.yaml has `main`."""
        return self.files[0].parent if self.files else self.root


def stack_from_project(name: str, start: Path, overrides: Sequence[str] = ()) -> Stack:
    """Reads the stack from its files. Like Pulumi, looks for the project in `start` and then in its parents."""
    project = find_project(start)
    if not project:
        raise CannotRunError(
            f"There is no {PROJECT_FILE} here or above. Run this in a project (`quotactl init DIR` makes one), "
            "or give both --plans and --organizations."
        )
    file = existing_stack_file(project, name)
    document = read_document(file)
    if problems := [
        *secrets_in(project.name, document),
        *mistyped(project.name, project.document, document),
        *unquoted_names(project.name, document, read_text(file)),
    ]:
        raise InvalidInputError(problems)
    values = from_files(project.name, project.document, document)
    settings = _settings(name, project.name, values, document, overrides)
    warnings = (*old_defaults(project.name, project.document), *misspelt(project.name, document))
    return Stack(name, project.program_folder, settings, project.name, (project.file, file), tuple(overrides), warnings)


def stack_from_engine(name: str, root: Path, config: Mapping[str, str]) -> Stack:
    """Reads the stack from the `config` that Pulumi hands a program: text, with JSON for lists and objects.

    `root` is the project's folder, or a folder inside it.
    """
    existing_project = find_project(root)
    project = existing_project or Project(root / PROJECT_FILE, Document(PROJECT_FILE, None))
    file = project.stack_file(name)
    document = read_document(file) if file.is_file() else Document("stack config", None)
    text = read_text(file) if file.is_file() else ""
    if problems := [*secrets_in(project.name, document), *unquoted_names(project.name, document, text)]:
        raise InvalidInputError(problems)
    values = from_engine(project.name, project.document, document, config)
    files = tuple(filter(Path.is_file, (project.file, file))) if existing_project else ()
    settings = _settings(name, project.name, values, document, ())
    warnings = (
        *old_defaults(project.name, project.document),
        *misspelt(project.name, document),
        *only_in_environment(project.name, project.document, document, values),
    )
    return Stack(name, project.program_folder, settings, project.name, files, warnings=warnings)


def stack_without_project(root: Path, overrides: Sequence[str]) -> Stack:
    return Stack("", root, _settings("", NAMESPACE, {}, Document("settings", None), overrides))


def existing_stack_file(project: Project, name: str) -> Path:
    file = project.stack_file(name)
    if file.is_file():
        return file
    ignored = [folder / f"{file.stem}{suffix}" for folder in (file.parent, project.file.parent) for suffix in SUFFIXES]
    if misplaced := next(filter(Path.is_file, ignored), None):
        fix = f"Pulumi does not read {display_name(misplaced)}, so give it that path."
    elif names := project.stack_names():
        fix = f"Use one of: {listing(names)}."
    else:
        fix = "Make it with `pulumi stack init`."
    raise CannotRunError(f"There is no stack {quote(name)}: {display_name(file)} is missing. {fix}")


def _override(project: str, assignment: str) -> dict[str, Any]:
    """Parses the argument of `--set` into settings. A dotted key becomes nested mappings."""
    key, equals, text = assignment.partition("=")
    if not equals or not key:
        raise InvalidInputError([Problem("--set", 0, "", f"{quote(assignment)} is not KEY=VALUE. Add the value.")])
    steps = key.removeprefix(f"{NAMESPACE}:").removeprefix(f"{project}:").split(".", 3)
    value: Any = text
    if text.startswith(("[", "{")):
        value = parse_documents(text, f"--set {key}", [])[0].root
    elif steps[-1] in _LISTS:
        value = [name for name in text.split(",") if name]
    for step in reversed(steps[1:]):
        value = {step: value}
    return {steps[0]: value}


def _settings(name: str, project: str, values: Values, document: Document, overrides: Sequence[str]) -> Settings:
    overridden: set[str] = set()
    for override in (_override(project, assignment) for assignment in overrides):
        values = merged(values, override)
        overridden |= override.keys()
    # Pulumi requires every declared key that has no default, so a stack leaves such a key unset with "".
    values = {key: value for key, value in values.items() if value not in ("", None) or key not in KEYS}
    values.setdefault("organizations", f"organizations/{name.rpartition('/')[2]}.yaml")

    problems: list[Problem] = []
    if settings := validate(Settings, values, Document(document.source, None), problems):
        return settings
    raise InvalidInputError(_with_place(problem, project, document, overridden) for problem in problems)


def _with_place(problem: Problem, project: str, document: Document, overridden: set[str]) -> Problem:
    """The problem, pointed at `--set` or at the line of the stack file that has the setting."""
    key, *steps = problem.field.split(".")
    if key in overridden:
        return replace(problem, source="--set")
    spellings = [
        config_key for config_key in dig(document.root, "config") or () if setting_of(project, config_key) == key
    ] or [key]
    return replace(problem, line=max(document.line_of(["config", spelling, *steps]) for spelling in spellings))

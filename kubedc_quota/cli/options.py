"""The options that every command shares."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from kubedc_quota.errors import InvalidInputError, Problem, quote

if TYPE_CHECKING:
    from kubedc_quota.sources.stack import Stack

T = TypeVar("T")

DEFAULT_STACK = "dev"

_PANEL = "Input"


class Format(StrEnum):
    TEXT = "text"
    JSON = "json"


class TableFormat(StrEnum):
    TEXT = "text"
    JSON = "json"
    CSV = "csv"
    HTML = "html"


OUTPUT = typer.Option("--output", "-o", help="How to print the result.")
Output = Annotated[Format, OUTPUT]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")]
Selector = Annotated[list[str] | None, typer.Option(metavar="K=V", help="Only the organizations with this label.")]


@dataclass(frozen=True)
class Inputs:
    stack_name: Annotated[
        str | None,
        typer.Option("--stack", "-s", help="The Pulumi stack.", show_default=DEFAULT_STACK, rich_help_panel=_PANEL),
    ] = None
    plans: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="The catalogue's file or folder, or `cluster`.", rich_help_panel=_PANEL),
    ] = None
    organizations: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="The organizations' file or folder, or `cluster`. With --plans too, no Pulumi project is needed.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Override a setting for this run.", rich_help_panel=_PANEL),
    ] = None
    time: Annotated[
        str | None,
        typer.Option("--now", metavar="TIME", help="Act as if it were this time (ISO 8601).", rich_help_panel=_PANEL),
    ] = None

    def stack(self) -> "Stack":
        from kubedc_quota.quota.settings import LIVE
        from kubedc_quota.sources.stack import stack_from_project, stack_without_project

        paths = {"plans": self.plans, "organizations": self.organizations}
        overrides = [f"{key}={path if path == LIVE else Path(path).absolute()}" for key, path in paths.items() if path]
        overrides += self.assignments or []
        if self.plans and self.organizations and not self.stack_name:
            return stack_without_project(Path.cwd(), overrides)
        return stack_from_project(self.stack_name or DEFAULT_STACK, Path.cwd(), overrides)

    def now(self) -> datetime:
        return self.given_time() or datetime.now(UTC)

    def given_time(self) -> datetime | None:
        """The time that `--now` gives. Without that option, a command that writes uses `Cluster.now`."""
        from kubedc_quota.quota.fields import parse_time

        return None if self.time is None else parsed("--now", parse_time, self.time)

    def clock(self, otherwise: Callable[[], datetime]) -> Callable[[], datetime]:
        """The clock of a long-running command. With `--now`, the clock starts at that time and keeps running."""
        given = self.given_time()
        if given is None:
            return otherwise
        offset = given - datetime.now(UTC)
        return lambda: datetime.now(UTC) + offset


def parsed(place: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise InvalidInputError([Problem(place, 0, "", str(error))]) from None


def selected_labels(selectors: list[str] | None) -> dict[str, str]:
    labels = {}
    problems = []
    for term in (term for selector in selectors or () for term in selector.split(",")):
        key, equals, value = term.partition("=")
        if not (key and equals) or key.endswith("!"):
            problems.append(Problem("--selector", 0, "", f"{quote(term)} is not KEY=VALUE. Write it like wave=canary."))
        labels[key.strip()] = value.removeprefix("=").strip()
    if problems:
        raise InvalidInputError(problems)
    return labels


def with_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the shared options. Typer sees the fields of `Inputs` in place of the first parameter."""
    shared = [option.replace(kind=option.KEYWORD_ONLY) for option in inspect.signature(Inputs).parameters.values()]
    parameters = [*list(inspect.signature(command).parameters.values())[1:], *shared]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        command(Inputs(**{option.name: values.pop(option.name) for option in shared}), **values)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {option.name: option.annotation for option in parameters}
    return run

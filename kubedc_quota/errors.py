"""Failures that a user can act on. They are shown as messages, never as tracebacks."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

MAX_PROBLEMS_SHOWN = 1000
MAX_REASONS_SHOWN = 20


@dataclass(frozen=True, order=True)
class Problem:
    """One thing that is wrong with an input. The message gives the cause and the fix."""

    source: str
    line: int
    field: str
    message: str

    def __str__(self) -> str:
        place = f"{self.source}:{self.line}" if self.line else self.source
        return ": ".join(part for part in (place, self.field, self.message) if part)


class QuotaError(Exception):
    exit_code = 2


class CannotRunError(QuotaError):
    """Something other than the inputs' content is in the way, such as a missing file, the cluster or Pulumi."""


class InvalidInputError(QuotaError):
    exit_code = 1

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(sorted(set(problems)))
        lines = [str(problem) for problem in self.problems[:MAX_PROBLEMS_SHOWN]]
        if len(self.problems) > MAX_PROBLEMS_SHOWN:
            lines.append(f"... and {len(self.problems) - MAX_PROBLEMS_SHOWN} more.")
        super().__init__("\n".join(lines))


class RefusedError(QuotaError):
    """The inputs are valid, but a guard found that applying them would do harm."""

    exit_code = 1

    def __init__(self, reasons: Sequence[str]) -> None:
        self.reasons = tuple(reasons)
        super().__init__("\n".join(["Refused; nothing was changed.", *(f"- {reason}" for reason in reasons)]))


class NotEnforcedError(QuotaError):
    """The run did all that it could, but a change was not made or a limit is still not enforced."""

    exit_code = 1

    def __init__(self, reasons: Sequence[str]) -> None:
        lines = [f"- {reason}" for reason in reasons[:MAX_REASONS_SHOWN]]
        if len(reasons) > MAX_REASONS_SHOWN:
            lines.append(f"- ... and {len(reasons) - MAX_REASONS_SHOWN:,} more; `quotactl drift` lists them all.")
        super().__init__("\n".join(["Everything else was done, but:", *lines]))


def another_cluster(deployed_to: str, reached: str) -> str:
    return (
        f"This is another cluster: the stack was deployed to {deployed_to}, and the kubeconfig leads to {reached}. "
        "Check KUBECONFIG and the setting context. To move the stack on purpose, set clusterId."
    )


def quote(value: object, limit: int = 70) -> str:
    """A user's text in quotes, escaped and cut to `limit` characters, so that a message can include it."""
    text = str(value)
    return printable(json.dumps(text if len(text) <= limit else f"{text[:limit]}...", ensure_ascii=False))


def printable(text: str) -> str:
    """Spell out control and invisible characters, which could otherwise drive a terminal or a CI log."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def listing(names: Iterable[str], limit: int = 20) -> str:
    ordered = sorted(names)
    shown = ", ".join(ordered[:limit])
    return shown if len(ordered) <= limit else f"{shown} and {len(ordered) - limit} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"

"""Results go to stdout; messages and progress go to stderr."""

import json
import sys
from collections.abc import Iterable

import typer

from kubedc_quota.errors import printable

FINDINGS = 1
"""The exit code for invalid input, drift, or something that does not fit."""


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def warn(warnings: Iterable[object]) -> None:
    for warning in warnings:
        typer.echo(f"{typer.style('warning:', fg='yellow')} {printable(str(warning))}", err=True)


def confirm(plan: str) -> None:
    """Asks the user to confirm the plan, and ends the command unless the answer is yes."""
    if plan:
        tell(plan)
    print("Apply this? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        tell("\nNothing was applied. To apply without being asked, pass --yes.")
        raise typer.Exit(FINDINGS)

"""The entry point: the list of commands, and the one place where an error becomes an exit code."""

import io
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from kubedc_quota import __version__, collector
from kubedc_quota.cli import billing, editing, files, history, moving, operate, reports, serve
from kubedc_quota.cli.options import with_inputs
from kubedc_quota.cli.output import tell
from kubedc_quota.errors import QuotaError


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """Typer's help shows `<bool>` after a flag, even after `--help`, as if the flag took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


app = typer.Typer(cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _add(panel: str, *commands: Callable[..., None]) -> None:
    for command in commands:
        name = command.__name__.strip("_").replace("_", "-")
        app.command(name, cls=_Command, rich_help_panel=panel)(with_inputs(command))


_add("Files", files.validate, files.render, moving.import_, moving.move, editing.set_, editing.export)
app.command(cls=_Command, rich_help_panel="Files")(files.init)
_add("Review", *reports.COMMANDS, operate.drift, history.history, history.statement)
_add("Run", operate.apply, operate.watch, history.adjust, *serve.COMMANDS)

_billing = typer.Typer(cls=_Group, no_args_is_help=True, help="Check the payment provider.")
_billing.command(cls=_Command)(with_inputs(billing.sync))
app.add_typer(_billing, name="billing", rich_help_panel="Run")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"quotactl {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Kube-DC billing plans as Kubernetes quotas. Exit codes: 0 clean, 1 findings, 2 could not run."""


def main() -> None:
    collector.for_one_run()
    # Pydantic's search for plugins would read the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Manifests and reports are UTF-8, whatever the console's code page.
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        app(prog_name="quotactl")
    except QuotaError as error:
        tell(str(error))
        sys.exit(error.exit_code)

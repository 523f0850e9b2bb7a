"""Runs the Pulumi CLI through the Automation API.

It uses `PulumiCommand` and not `Stack`, whose `up` reads the whole state three more times for outputs and history.
"""

import os
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import orjson
from pulumi import automation

from kubedc_quota.apply.request import VARIABLE, ProgramReply, ProgramRequest, read_reply, write_request
from kubedc_quota.apply.tuning import FAST_SETTINGS
from kubedc_quota.errors import CannotRunError
from kubedc_quota.sources.stack import Stack

_UP = ("up", "--yes", "--skip-preview", "--continue-on-error", "--suppress-outputs", "--suppress-progress")


class Runner:
    def __init__(self, stack: Stack) -> None:
        if not stack.name:
            raise CannotRunError("This command runs Pulumi, so it needs a project. Name its stack with --stack.")
        self._stack = stack
        try:
            self._command = automation.PulumiCommand()
        except (OSError, subprocess.CalledProcessError, automation.InvalidVersionError) as error:
            raise CannotRunError(f"Cannot run `pulumi`: {error}. Install it, and put it on PATH.") from None

    def export_state(self) -> Any:
        with tempfile.TemporaryDirectory(prefix="kubedc-quota-") as folder:
            export = Path(folder, "state.json")
            self._run(["stack", "export", "--file", str(export)])
            return orjson.loads(export.read_bytes())["deployment"]

    def up(self, request: ProgramRequest, flags: Sequence[str], on_line: Callable[[str], object]) -> ProgramReply:
        """If Pulumi fails on one resource, the reply still says what became of the other resources."""
        with tempfile.TemporaryDirectory(prefix="kubedc-quota-") as folder:
            write_request(Path(folder), request)
            try:
                self._run([*_UP, *flags], {VARIABLE: folder}, on_line)
            except CannotRunError as error:
                if (reply := read_reply(Path(folder))) is None:
                    raise
                return ProgramReply(error=str(error), exit_code=error.exit_code) | reply
            if (reply := read_reply(Path(folder))) is None:
                raise CannotRunError("The program gave no result. Have it call `register(load_rollout())`.")
            return reply

    def _run(
        self,
        arguments: list[str],
        variables: dict[str, str] | None = None,
        on_line: Callable[[str], object] | None = None,
    ) -> None:
        tuning = {name: value for name, value in FAST_SETTINGS.items() if name not in os.environ}
        # Pass a new list, because the SDK changes the list that it is given.
        command = [*arguments, "--color=never", f"--stack={self._stack.name}"]
        try:
            self._command.run(command, str(self._stack.project_folder), tuning | (variables or {}), on_line)
        except automation.ConcurrentUpdateError as error:
            raise CannotRunError(_diagnostics_of(error)) from None
        except automation.StackNotFoundError:
            name = self._stack.name
            raise CannotRunError(
                f"The backend has no stack {name}. Log in, then run `pulumi stack init {name}`."
            ) from None
        except automation.CommandError as error:
            raise CannotRunError(f"`pulumi {arguments[0]}` failed:\n{_diagnostics_of(error)}") from None


def _diagnostics_of(error: automation.CommandError) -> str:
    """Pulumi's diagnostics and its error, without the progress lines that come before them."""
    stdout, _, stderr = str(error).partition("\n stderr: ")
    diagnostics = stdout.partition("Diagnostics:\n")[2].partition("\nResources:")[0]
    return "\n".join(filter(None, [diagnostics.rstrip(), stderr.strip()]))

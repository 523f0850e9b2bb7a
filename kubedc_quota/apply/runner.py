"""Runs the Pulumi CLI through the Automation API.

It uses `PulumiCommand` and not `Stack`, whose `up` reads the whole state three more times for outputs and history.
"""

import os
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import orjson
from pulumi import automation

from kubedc_quota import handover
from kubedc_quota.apply.tuning import FAST_SETTINGS
from kubedc_quota.apply.update import Update
from kubedc_quota.errors import CannotRunError, StackLockedError
from kubedc_quota.run.verify import Outcome
from kubedc_quota.sources.stack import Stack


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

    def up(self, update: Update, on_line: Callable[[str], object] | None = None) -> Outcome | None:
        """None from a program with its own copy of the components, which verifies nothing."""
        arguments = [
            "up",
            "--yes",
            "--skip-preview",
            "--continue-on-error",
            "--suppress-outputs",
            "--suppress-progress",
        ]
        plan = replace(update.plan, only=update.registered)  # A copy also has no connection to pickle.
        with tempfile.TemporaryDirectory(prefix="kubedc-quota-") as folder:
            handover.give_plan(Path(folder), handover.Handover(self._stack.short_name, plan))
            self._run([*arguments, *update.flags], {handover.VARIABLE: folder}, on_line)
            return handover.take_outcome(Path(folder), plan)

    def clear_lock(self) -> None:
        self._run(["cancel", "--yes"])

    def _run(
        self,
        arguments: list[str],
        variables: dict[str, str] | None = None,
        on_line: Callable[[str], object] | None = None,
    ) -> None:
        tuning = {name: value for name, value in FAST_SETTINGS.items() if name not in os.environ}
        # A list of its own, since the SDK changes the one that it is given.
        command = [*arguments, "--color=never", f"--stack={self._stack.name}"]
        try:
            self._command.run(command, str(self._stack.project_folder), tuning | (variables or {}), on_line)
        except automation.ConcurrentUpdateError as error:
            raise StackLockedError(_gist(error)) from None
        except automation.StackNotFoundError:
            name = self._stack.name
            raise CannotRunError(
                f"The backend has no stack {name}. Log in, then run `pulumi stack init {name}`."
            ) from None
        except automation.CommandError as error:
            raise CannotRunError(f"`pulumi {arguments[0]}` failed:\n{_gist(error)}") from None


def _gist(error: automation.CommandError) -> str:
    """The diagnostics and the error, without the line for each resource that came before them."""
    stdout, _, stderr = str(error).partition("\n stderr: ")
    return "\n".join(
        filter(None, [stdout.partition("Diagnostics:\n")[2].partition("\nResources:")[0].rstrip(), stderr.strip()])
    )

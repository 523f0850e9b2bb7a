"""The start and the end of a Pulumi program: planning from the stack's config, and logging the result."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path

import pulumi

from kubedc_quota import collector
from kubedc_quota.apply.request import ProgramReply, ProgramRequest, reply_of, take_request, write_reply
from kubedc_quota.errors import CannotRunError, InvalidInputError, NotEnforcedError, Problem, QuotaError, RefusedError
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.settings import Settings
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.enforcement import reasons
from kubedc_quota.run.fleet import connect, load_fleet
from kubedc_quota.run.guards import describe, obstacles_for_review
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan_stack, plan_to_render
from kubedc_quota.run.result import Result, as_planned, outputs_of
from kubedc_quota.run.summary import notices, summarize_run, warnings_of
from kubedc_quota.run.upcoming import summarize_upcoming
from kubedc_quota.sources.catalogue import read_catalogue
from kubedc_quota.sources.document import Document
from kubedc_quota.sources.stack import stack_from_engine, stack_from_project
from kubedc_quota.sources.validation import validate

READ_ONLY_VARIABLE = "KUBEDC_QUOTA_READ_ONLY_PREVIEW"

_ERROR_ALREADY_SHOWN = 32
"""Pulumi's language host takes this exit code to mean that the program has logged its own error."""
_MAX_WARNINGS = 200
_MAX_NOTICES = 50
_LARGE_FLEET = 100
_READ_ONLY = "This preview is read-only, so the API server checked nothing: no permission, admission policy or webhook."
_SLOW = (
    "Without PULUMI_SKIP_CHECKPOINTS=true, a file or bucket backend rewrites the whole state for each resource, "
    "and a fleet of this size takes many times as long. See docs/performance.md."
)


class ProgramError(QuotaError, pulumi.RunError):
    """An error that Pulumi shows as a message, without a traceback."""


@contextmanager
def as_program_error() -> Iterator[None]:
    try:
        yield
    except QuotaError as error:
        raise ProgramError(str(error)) from None


def load_catalogue(
    path: str | PathLike[str], *, allow_zero_overhead: bool = False, overlays: Sequence[str | PathLike[str]] = ()
) -> Catalogue:
    """Read and check a plans.yaml, the ConfigMap's manifest, or a folder that has one of them."""
    with as_program_error():
        settings = settings_from("", {"allowZeroOverhead": allow_zero_overhead})
        return read_catalogue(Path(path), settings, list(map(Path, overlays))).catalogue


def settings_from(source: str, values: Mapping[str, object]) -> Settings:
    """Validates the settings that a program gives as arguments. `source` names their place in error messages."""
    problems: list[Problem] = []
    if settings := validate(Settings, {"organizations": "none", **values}, Document(source, None), problems):
        return settings
    raise InvalidInputError(problems)


def load_rollout() -> ChangeSet:
    """Read the settings and the inputs, and plan. If a guard refuses, end the program with its message."""
    request = None
    try:
        with collector.paused():
            request = take_request(pulumi.get_stack())
            change_set = _plan_as_asked(request) if request else _plan()
            change_set.outputs.update(outputs_of(change_set.fleet, as_planned(change_set)))
    except QuotaError as error:
        if request:
            write_reply(ProgramReply(error=str(error), exit_code=error.exit_code))
        pulumi.log.error(str(error))
        sys.exit(_ERROR_ALREADY_SHOWN)
    return change_set


def _plan() -> ChangeSet:
    config = {**pulumi.runtime.get_config_env(), **pulumi.runtime.config.CONFIG.get()}
    stack = stack_from_engine(pulumi.get_stack(), Path(pulumi.get_root_directory()), config)
    if stack.settings.render_to:
        change_set = plan_to_render(load_fleet(stack, datetime.now(UTC)))
    else:
        change_set = plan_stack(stack, connect(stack.settings), mode_of_this_run())
    announce(change_set)
    if len(change_set.organizations) > _LARGE_FLEET and not _is_set("PULUMI_SKIP_CHECKPOINTS"):
        _warn([_SLOW])
    return change_set


def _plan_as_asked(request: ProgramRequest) -> ChangeSet:
    stack = stack_from_project(request["stack"], Path(pulumi.get_root_directory()), request["overrides"])
    now = datetime.fromisoformat(request["now"]) if request["now"] else None
    if stack.settings.render_to:
        return plan_to_render(load_fleet(stack, now or datetime.now(UTC)))
    change_set = plan_stack(stack, connect(stack.settings), Mode.APPLY, now, request["organizations"])
    if change_set.checksum != request["checksum"]:
        raise CannotRunError("Things changed after the plan was shown, so nothing was applied. Run it again.")
    return change_set


def mode_of_this_run() -> Mode:
    if not pulumi.runtime.is_dry_run():
        return Mode.UP
    return Mode.READ_ONLY if _is_set(READ_ONLY_VARIABLE) else Mode.PREVIEW


def announce(change_set: ChangeSet) -> None:
    """Logs the warnings. In a preview from files, an obstacle refuses the preview, so that a pull request shows it.

    With live annotations nobody reviews the change, and a refused preview would keep `up` from restoring payers.
    """
    warnings = warnings_of(change_set)
    if pulumi.runtime.is_dry_run() and change_set.connection:
        obstacles = [] if change_set.fleet.settings.live_organizations else obstacles_for_review(change_set)
        if obstacles:
            way_out = "`pulumi up --skip-preview` does all else, and then fails on this."
            raise RefusedError([*change_set.failures, *describe(obstacles), way_out])
        if mode_of_this_run() is Mode.READ_ONLY:
            warnings.append(_READ_ONLY)
        for result in change_set.organizations:
            if not (result.changes or result.left_alone) and (why := reasons(result)):
                warnings.append(f"The quota of {result.name} is not enforced: {why}")
    _warn(warnings)


def report(change_set: ChangeSet, result: Result, *, summary: bool) -> bool:
    """Logs what the run did, and returns whether the run succeeded."""
    lines = list(summarize_run(change_set.fleet, result.parts, preview=pulumi.runtime.is_dry_run())) if summary else []
    with as_program_error():
        lines += summarize_upcoming(change_set)
    lines += _at_most(_MAX_NOTICES, notices(result.parts), "steps")
    if lines:
        pulumi.log.info("\n".join(lines))
    _warn(result.warnings)
    if result.failures:
        pulumi.log.error(str(NotEnforcedError(result.failures)))
    return not result.failures


def report_fleet(change_set: ChangeSet, result: Result) -> bool:
    """Like `report`. Under `quotactl apply` it hands the result over, and `apply` shows it and sets the exit code."""
    if take_request(pulumi.get_stack()):
        write_reply(reply_of(result))
        return True
    return report(change_set, result, summary=True)


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true")


def _warn(warnings: Sequence[str]) -> None:
    for warning in _at_most(_MAX_WARNINGS, warnings, "warnings"):
        pulumi.log.warn(warning)


def _at_most(limit: int, lines: Sequence[str], noun: str) -> list[str]:
    if len(lines) <= limit:
        return list(lines)
    return [*lines[:limit], f"... and {len(lines) - limit:,} more {noun}."]

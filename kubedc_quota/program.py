"""The Pulumi program's way in and way out: from the engine's config to a rollout, and from its end to a verdict."""

import atexit
import gc
import json
import os
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pulumi

from kubedc_quota.errors import NotEnforcedError, QuotaError
from kubedc_quota.rollout.model import HANDOVER_VARIABLE, Check, Destination, Rollout

READ_ONLY_VARIABLE = "KUBEDC_QUOTA_READ_ONLY_PREVIEW"

_ERROR_ALREADY_SHOWN = 32
_MAX_WARNINGS = 200
_MAX_NOTICES = 50
_LARGE_FLEET = 100


def load_rollout() -> Rollout:
    """Read the settings and the inputs, and run the guards. On a failure, end the program with its message."""
    # Nearly all that a run allocates lives until it ends, so collecting it is wasted work, also at the exit.
    gc.disable()
    atexit.register(gc.freeze)
    try:
        rollout = _handed_over() or _planned()
    except QuotaError as error:
        pulumi.log.error(str(error))
        sys.exit(_ERROR_ALREADY_SHOWN)
    _warn(rollout.warnings)
    if lines := [*rollout.summary, *_at_most(_MAX_NOTICES, rollout.notices, "steps")]:
        pulumi.log.info("\n".join(lines))
    skips_checkpoints = os.environ.get("PULUMI_SKIP_CHECKPOINTS", "").lower() in ("1", "true")
    if rollout.check and rollout.check.decides and rollout.check.failures:
        _fail(NotEnforcedError(rollout.check.failures))
    if len(rollout.organizations) > _LARGE_FLEET and not skips_checkpoints:
        pulumi.log.warn(
            "Without PULUMI_SKIP_CHECKPOINTS=true, a file or bucket backend rewrites the whole state for each "
            "resource, and a fleet of this size takes many times as long. See docs/performance.md."
        )
    return rollout


def check_work(check: Check, write_failures: Sequence[str], *, whole: bool) -> dict[str, str]:
    """Once every resource is done, wait for the quotas and return each organization's status.

    A run that `--target` kept from being `whole` only warns.
    """
    status, faults = check.status | dict.fromkeys(check.changed, "not checked"), list(write_failures)
    live = check.source["settings"]["organizations"] == "cluster"
    if check.seconds:
        from kubedc_quota.rollout.conclusion import conclude
        from kubedc_quota.rollout.source import load_source

        show_progress = partial(pulumi.log.info, ephemeral=True)
        try:
            status, found, warnings = conclude(check, *load_source(check.source), check.seconds, show_progress)
            faults += found
            _warn(warnings)
        except QuotaError as error:
            _fail(error)
    elif check.decides:
        _warn([f"{name} is {check.status[name]}" for name in check.doubtful])
    if not check.decides:
        faults = list(write_failures)
    if faults and (not check.decides or (whole and not live)):
        _fail(NotEnforcedError(faults))
    else:
        _warn(faults)
    return status


def _fail(error: QuotaError) -> None:
    """Fail the run, but only once Pulumi has done and recorded everything."""
    pulumi.log.error(str(error))
    atexit.register(os._exit, _ERROR_ALREADY_SHOWN)


def _warn(warnings: Sequence[str]) -> None:
    for warning in _at_most(_MAX_WARNINGS, warnings, "warnings"):
        pulumi.log.warn(warning)


def _at_most(limit: int, lines: Sequence[str], noun: str) -> list[str]:
    return [*lines[:limit], *([f"... and {len(lines) - limit:,} more {noun}."] if len(lines) > limit else [])]


def _handed_over() -> Rollout | None:
    """`quotactl apply` has run the guards and shown its plan, so exactly that plan is what gets registered."""
    if not (path := os.environ.get(HANDOVER_VARIABLE)):
        return None
    try:
        data = json.loads(Path(path).read_bytes())
        if data.pop("stack") != pulumi.get_stack():
            raise ValueError("it is for another stack")
        check = Check(**data["check"]) if data.get("check") else None
        return Rollout(**{**data, "destination": Destination(**data["destination"]), "check": check})
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise QuotaError(
            f"{HANDOVER_VARIABLE} is for `quotactl apply` to set, and this one is unusable ({error}). Unset it, "
            "and check that quotactl and the project have the same version."
        ) from None


def _planned() -> Rollout:
    from kubedc_quota.rollout.fleet import load_fleet
    from kubedc_quota.rollout.planning import plan_rollout, rendered_rollout
    from kubedc_quota.rollout.rendering import stale_files, write_files
    from kubedc_quota.sources.stack import stack_from_engine

    config = {**pulumi.runtime.get_config_env(), **pulumi.runtime.config.CONFIG.get()}
    stack = stack_from_engine(pulumi.get_stack(), Path(pulumi.get_root_directory()), config)
    now, preview = datetime.now(UTC), pulumi.runtime.is_dry_run()
    if folder := stack.settings.render_to:
        fleet = load_fleet(stack, now)
        if not preview:
            write_files(stale_files(stack.root / folder, fleet.manifests()))
        return rendered_rollout(fleet)
    read_only = preview and os.environ.get(READ_ONLY_VARIABLE, "").lower() in ("1", "true")
    return plan_rollout(stack, now, preview=preview, read_only=read_only)

"""The Pulumi program's way in: from the engine's config to a rollout, or to a message and no change."""

import atexit
import gc
import json
import os
import sys
from datetime import UTC, datetime
from pathlib import Path

import pulumi

from kubedc_quota.errors import QuotaError
from kubedc_quota.rollout.model import HANDOVER_VARIABLE, Destination, Rollout

READ_ONLY_VARIABLE = "KUBEDC_QUOTA_READ_ONLY_PREVIEW"

_ERROR_ALREADY_SHOWN = 32
_MAX_WARNINGS = 200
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
    for warning in rollout.warnings[:_MAX_WARNINGS]:
        pulumi.log.warn(warning)
    if len(rollout.warnings) > _MAX_WARNINGS:
        pulumi.log.warn(f"... and {len(rollout.warnings) - _MAX_WARNINGS} more warnings.")
    if rollout.notices:
        pulumi.log.info("\n".join(rollout.notices))
    if len(rollout.organizations) > _LARGE_FLEET and "PULUMI_SKIP_CHECKPOINTS" not in os.environ:
        pulumi.log.info("A fleet of this size deploys much faster with PULUMI_SKIP_CHECKPOINTS (docs/performance.md).")
    return rollout


def _handed_over() -> Rollout | None:
    """`quotactl apply` has run the guards and shown its plan, so exactly that plan is what gets registered."""
    if not (path := os.environ.get(HANDOVER_VARIABLE)):
        return None
    try:
        data = json.loads(Path(path).read_bytes())
        if data.pop("stack") != pulumi.get_stack():
            raise ValueError("it is for another stack")
        return Rollout(**{**data, "destination": Destination(**data["destination"])})
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise QuotaError(
            f"{HANDOVER_VARIABLE} is for `quotactl apply` to set, and this one is unusable ({error}). Unset it, "
            "and check that quotactl and the project have the same version."
        ) from None


def _planned() -> Rollout:
    from kubedc_quota.rollout.planning import plan_rollout
    from kubedc_quota.sources.stack import stack_from_engine

    config = {**pulumi.runtime.get_config_env(), **pulumi.runtime.config.CONFIG.get()}
    stack = stack_from_engine(pulumi.get_stack(), Path.cwd(), config)
    read_only = pulumi.runtime.is_dry_run() and os.environ.get(READ_ONLY_VARIABLE, "").lower() in ("1", "true")
    return plan_rollout(stack, datetime.now(UTC), read_only=read_only)

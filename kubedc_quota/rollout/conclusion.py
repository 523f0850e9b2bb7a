"""The end of a run: each organization's status, and whether the run may be green."""

import time
from collections.abc import Callable
from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.reconcile.lapse import still_running
from kubedc_quota.reconcile.leftovers import NOT_ENDED
from kubedc_quota.rollout.enforcement import (
    CATCH_UP_SECONDS,
    HNC_IS_DOWN,
    await_enforcement,
    hnc_is_down,
    not_enforced,
    status_text,
)
from kubedc_quota.rollout.fleet import Fleet
from kubedc_quota.rollout.guards import leave_out_forbidden
from kubedc_quota.rollout.model import Check
from kubedc_quota.rollout.run import reconcile_fleet


class Conclusion(NamedTuple):
    status: dict[str, str]
    faults: list[str]
    warnings: list[str]


def conclude(check: Check, fleet: Fleet, cluster: Cluster, seconds: float, say: Callable[[str], object]) -> Conclusion:
    """It gives up after `seconds` with no progress."""
    patience = seconds if check.changed else min(seconds, CATCH_UP_SECONDS)
    results = await_enforcement(fleet, cluster, {*check.changed, *check.doubtful}, patience, say)
    status = check.status | {
        name: status_text(each, just_written=name in check.new_users) for name, each in results.items()
    }
    faults = list(not_enforced(results.values(), check.new_users))
    enforced = [name for name, text in status.items() if text.startswith("enforced")]
    if enforced and hnc_is_down(cluster, enforced[0]):
        status |= dict.fromkeys(enforced, f"not enforced: {HNC_IS_DOWN}")
        faults.insert(0, f"The quotas are not enforced: {HNC_IS_DOWN}")
    return Conclusion(status, faults, _not_ended(fleet, cluster, check.stopped))


def _not_ended(fleet: Fleet, cluster: Cluster, stopped: list[str]) -> list[str]:
    """A stop is only a request. An ordered StatefulSet, for one, keeps its pods while any of them is unready."""
    deadline, found = time.monotonic() + CATCH_UP_SECONDS, []
    while stopped:
        run = reconcile_fleet(fleet, cluster, set(stopped), lenient=True)
        leave_out_forbidden(run)  # Or pods that it may not evict would count as about to end.
        found = [(result.name, text) for result in run for text in still_running(result) if NOT_ENDED in text]
        if not found or time.monotonic() > deadline:
            break
        stopped = [name for name, _ in found]
        time.sleep(0.5)
    return [text for _, text in found]

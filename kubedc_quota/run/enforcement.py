"""Whether an organization's limits are enforced, and the wait for HNC until they are."""

import time
from collections.abc import Callable, Collection

from kubedc_quota.cluster.client import Cluster, ClusterError, Refusal
from kubedc_quota.errors import counted
from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.findings import Severity
from kubedc_quota.reconcile.result import Action, Reconciliation
from kubedc_quota.reconcile.status import Enforcement
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.run.run import SHARED, reconcile_fleet

CATCH_UP_SECONDS = 4
"""How long HNC gets for a quota that the run did not change, such as one in a project that was made just now."""
RESTORE_PATIENCE_SECONDS = 15
PROGRESS_SECONDS = 5
WAITING = "Waiting for HNC"
HNC_IS_DOWN = "HNC does not answer, so no quota is enforced across an organization's projects. Start its manager."

_REASONS_NAMED = 3


def is_lagging(result: Reconciliation) -> bool:
    return bool(result.status.having(Severity.LAGGING))


def is_in_force(result: Reconciliation) -> bool:
    """Whether the HRQ is written, and HNC has carried it into each namespace that it can."""
    return not (
        is_lagging(result)
        or any(each.key.kind == kinds.HRQ for each in (*result.changes, *result.blocked) if each.action is Action.WRITE)
    )


def await_enforcement(
    fleet: Fleet,
    cluster: Cluster,
    names: Collection[str],
    seconds: float,
    say: Callable[[str], object] = lambda _: None,
) -> dict[str, Reconciliation]:
    """Looks again until none of these lags, or `seconds` pass with no progress. Returns each as last seen."""
    seen: dict[str, Reconciliation] = {}
    waiting, least = set(names) - {SHARED}, None
    progressed = reported = time.monotonic()
    while waiting:
        began = time.monotonic()
        run = reconcile_fleet(fleet, cluster, waiting, quick=True, lenient=True)
        seen |= run.results
        waiting = {result.name for result in run if is_lagging(result)}
        left, now = sum(len(result.status.having(Severity.LAGGING)) for result in run), time.monotonic()
        if waiting and seconds and (least is None or now - reported >= PROGRESS_SECONDS):
            say(f"{WAITING}: {len(seen) - len(waiting):,} of {counted(len(seen), 'quota')} enforced.")
            reported = now
        if least is None or left < least:
            least, progressed = left, now
        if not waiting or now - progressed >= seconds:
            break
        # Reading a large fleet takes CPU that HNC could use.
        time.sleep(min(max(0.2, 2 * (now - began), (now - progressed) / 4), 5, seconds))
    return seen


def hnc_is_down(cluster: Cluster, organization: str) -> bool:
    """A status says nothing of HNC's manager, which alone adds up the projects. Its webhook does."""
    try:
        cluster.patch(hrq_key(organization), {}, dry_run=True)
    except ClusterError as error:
        return error.refusal is Refusal.HNC_IS_DOWN
    return False


def reasons(result: Reconciliation, *, just_written: bool = False) -> str:
    """Why its limits are not what its subscription gives. Rook's last answer says nothing of a new write."""
    if result.status.enforcement is Enforcement.MISSING:
        return "it has no HRQ, so it is unlimited."
    unwritten = (each for each in (*result.changes, *result.blocked) if each.action is Action.WRITE)
    found = [f"{each.key} {'differs from the plan' if each.existing else 'is missing'}." for each in unwritten]
    found += [each.text for each in result.status.faults if not (just_written and each.key.kind == kinds.S3_USER)]
    return " ".join(found[:_REASONS_NAMED])


def status_text(result: Reconciliation, *, just_written: bool = False) -> str:
    """For the output `status`."""
    if result.left_alone:
        return f"held: {result.left_alone}"
    if found := reasons(result, just_written=just_written):
        return f"not enforced: {found}"
    pending = any(
        each.key.kind == kinds.S3_USER and each.severity is not Severity.NOTE for each in result.status.findings
    )
    return result.status.enforcement.value + (", S3 user pending" if pending else "")

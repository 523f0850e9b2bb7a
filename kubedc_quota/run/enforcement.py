"""Whether an organization's limits are enforced, and the wait for HNC until they are."""

import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from kubedc_quota.cluster import hnc
from kubedc_quota.cluster.client import Cluster, ClusterError, Refusal, concurrently
from kubedc_quota.errors import counted
from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reconcile.findings import Code, Severity
from kubedc_quota.reconcile.result import Reconciliation
from kubedc_quota.reconcile.status import Enforcement

CATCH_UP_SECONDS = 4
"""How long HNC gets for a quota that the run did not change, such as one in a project that was made just now."""
LOST_SECONDS = 3
"""With no progress for this long, HNC has probably lost a change that it has answered and not carried."""
PROGRESS_SECONDS = 5
HNC_IS_DOWN = "HNC does not answer, so no quota is enforced across an organization's projects. Start its manager."

_REASONS_NAMED = 3
_REPAIRS = 2

Look = Callable[[Collection[str]], Mapping[str, Reconciliation]]
"""Reads these organizations as they are now."""


def is_lagging(result: Reconciliation) -> bool:
    return bool(result.status.having(Severity.LAGGING))


def await_hnc(
    look: Look,
    names: Collection[str],
    seconds: float,
    *,
    repairs_with: Cluster | None = None,
    say: Callable[[str], object] = lambda _: None,
) -> dict[str, Reconciliation]:
    """Looks again until none of these lags, or `seconds` pass with no progress. Returns each as last seen.

    A writer gives `repairs_with`, and a change that HNC has lost is then repaired.
    """
    seen: dict[str, Reconciliation] = {}
    waiting, least, repairs = set(names), None, 0
    progressed = reported = time.monotonic()
    while waiting:
        began = time.monotonic()
        results = look(waiting)
        seen = {name: result for name, result in seen.items() if name not in waiting} | dict(results)
        waiting = {name for name, result in results.items() if is_lagging(result)}
        left, now = sum(len(each.status.having(Severity.LAGGING)) for each in results.values()), time.monotonic()
        if waiting and seconds and (least is None or now - reported >= PROGRESS_SECONDS):
            say(f"Waiting for HNC: {len(seen) - len(waiting):,} of {counted(len(seen), 'quota')} enforced.")
            reported = now
        if least is None or left < least:
            least, progressed = left, now
        is_stalled = seconds and now - progressed >= min(LOST_SECONDS, seconds)
        lost = [name for name in waiting if _is_lost(results[name])] if is_stalled and repairs < _REPAIRS else []
        if repairs_with and lost:
            concurrently(lambda name: _repair(repairs_with, name), lost)
            repairs, progressed = repairs + 1, time.monotonic()
        elif not waiting or now - progressed >= seconds:
            break
        # Reading a large fleet takes CPU that HNC could use.
        time.sleep(min(max(0.05, 2 * (now - began), (now - progressed) / 4), 5, seconds))
    return seen


def _is_lost(result: Reconciliation) -> bool:
    codes = {finding.code for finding in result.status.having(Severity.LAGGING)}
    has_answered = not codes & {Code.HRQ_HAS_NO_STATUS, Code.HRQ_STATUS_IS_STALE}
    is_ours = hrq_key(result.name) in result.objects
    return is_ours and has_answered and bool(codes & {Code.LIMITS_NOT_CARRIED, Code.NAMESPACE_HAS_NO_QUOTA})


def _repair(cluster: Cluster, name: str) -> None:
    with suppress(ClusterError):  # The quota then still lags, which the caller reports.
        hnc.revisit(cluster, hrq_key(name))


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
    unwritten = (each for each in (*result.changes, *result.blocked) if each.action.is_the_providers)
    texts = (f"{each.key} {'differs from the plan' if each.existing else 'is missing'}." for each in unwritten)
    found = list(dict.fromkeys(texts))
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
    text = result.status.enforcement.value
    if result.status.only_published:
        text = f"partly enforced (not {result.status.only_published_text})"
    return text + (", S3 user pending" if pending else "")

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
"""How long to wait for HNC if the run changed no quota. HNC may still be busy, as with a project that is new."""
LOST_SECONDS = 3
"""After this long with no progress, a change that HNC has acknowledged but not propagated is probably lost."""
PROGRESS_SECONDS = 5
HNC_IS_DOWN = "HNC does not answer, so no quota is enforced across an organization's projects. Start its manager."

_REASONS_NAMED = 3
_REPAIRS = 2

Look = Callable[[Collection[str]], Mapping[str, Reconciliation]]
"""Reads the named organizations again, and returns their current results."""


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
    """Polls until HNC has propagated every named quota, or `seconds` pass with no progress.

    Returns the last result for each organization. With `repairs_with`, it also repairs a change that HNC has lost.
    """
    seen: dict[str, Reconciliation] = {}
    waiting = set(names)
    fewest_lags: int | None = None
    repairs = 0
    progressed_at = reported_at = time.monotonic()
    while waiting:
        began = time.monotonic()
        results = look(waiting)
        seen = {name: result for name, result in seen.items() if name not in waiting} | dict(results)
        waiting = {name for name, result in results.items() if is_lagging(result)}
        lags = sum(len(result.status.having(Severity.LAGGING)) for result in results.values())
        now = time.monotonic()
        if waiting and seconds and (fewest_lags is None or now - reported_at >= PROGRESS_SECONDS):
            say(f"Waiting for HNC: {len(seen) - len(waiting):,} of {counted(len(seen), 'quota')} enforced.")
            reported_at = now
        if fewest_lags is None or lags < fewest_lags:
            fewest_lags = lags
            progressed_at = now
        is_stalled = seconds and now - progressed_at >= min(LOST_SECONDS, seconds)
        lost = [name for name in waiting if _is_lost(results[name])] if is_stalled and repairs < _REPAIRS else []
        if repairs_with and lost:
            concurrently(lambda name: _repair(repairs_with, name), lost)
            repairs += 1
            progressed_at = time.monotonic()
        elif not waiting or now - progressed_at >= seconds:
            break
        # The pause grows with the time that a read takes, because reading a large fleet takes CPU that HNC could use.
        time.sleep(min(max(0.05, 2 * (now - began), (now - progressed_at) / 4), 5, seconds))
    return seen


def _is_lost(result: Reconciliation) -> bool:
    """Whether HNC has updated the HRQ's status, but has not copied the limits into every namespace."""
    codes = {finding.code for finding in result.status.having(Severity.LAGGING)}
    has_answered = not codes & {Code.HRQ_HAS_NO_STATUS, Code.HRQ_STATUS_IS_STALE}
    is_ours = hrq_key(result.name) in result.objects
    return is_ours and has_answered and bool(codes & {Code.LIMITS_NOT_CARRIED, Code.NAMESPACE_HAS_NO_QUOTA})


def _repair(cluster: Cluster, name: str) -> None:
    with suppress(ClusterError):  # The quota then still lags, which the caller reports.
        hnc.revisit(cluster, hrq_key(name))


def hnc_is_down(cluster: Cluster, organization: str) -> bool:
    """Asks HNC's webhook with a dry run.

    Only HNC's manager adds up the usage of an organization's projects, and no status shows that the manager is down.
    """
    try:
        cluster.patch(hrq_key(organization), {}, dry_run=True)
    except ClusterError as error:
        return error.refusal is Refusal.HNC_IS_DOWN
    return False


def reasons(result: Reconciliation, *, just_written: bool = False) -> str:
    """Why the organization's limits are not those of its subscription. Empty if they are.

    Set `just_written` if the run has just written the S3 user. Rook's status is then out of date, and is ignored.
    """
    if result.status.enforcement is Enforcement.MISSING:
        return "it has no HRQ, so it is unlimited."
    unwritten = (change for change in (*result.changes, *result.blocked) if change.action.is_the_providers)
    texts = (f"{change.key} {'differs from the plan' if change.existing else 'is missing'}." for change in unwritten)
    sentences = list(dict.fromkeys(texts))
    sentences += [
        fault.text for fault in result.status.faults if not (just_written and fault.key.kind == kinds.S3_USER)
    ]
    return " ".join(sentences[:_REASONS_NAMED])


def status_text(result: Reconciliation, *, just_written: bool = False) -> str:
    """The organization's value in the stack output `status`."""
    if result.left_alone:
        return f"held: {result.left_alone}"
    if why := reasons(result, just_written=just_written):
        return f"not enforced: {why}"
    pending = any(
        finding.key.kind == kinds.S3_USER and finding.severity is not Severity.NOTE
        for finding in result.status.findings
    )
    text = result.status.enforcement.value
    if result.status.only_published:
        text = f"partly enforced (not {result.status.only_published_text})"
    return text + (", S3 user pending" if pending else "")

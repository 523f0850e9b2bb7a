"""Renders `doctor` for a terminal."""

from collections import Counter
from collections.abc import Iterator, Sequence

from rich.console import RenderableType

from kubedc_quota.errors import counted
from kubedc_quota.reports.doctor.checks import CheckResult, CheckStatus
from kubedc_quota.reports.terminal import lines, plain, table

_DETAILS_SHOWN = 10
_STYLES = {
    CheckStatus.OK: "green",
    CheckStatus.WARNING: "yellow",
    CheckStatus.FAILED: "bold red",
    CheckStatus.SKIPPED: "dim",
}


def render(results: Sequence[CheckResult]) -> Iterator[RenderableType]:
    rows = table("", "", "")
    for result in results:
        details = [plain(detail) for detail in result.details[:_DETAILS_SHOWN] or [f"{result.check.title}."]]
        if len(result.details) > _DETAILS_SHOWN:
            details.append(plain(f"... and {len(result.details) - _DETAILS_SHOWN:,} more; -o json has them all."))
        fix = [plain(f"Fix: {result.fix}", "cyan")] if result.fix else []
        rows.add_row(plain(result.status, _STYLES[result.status]), result.check.name, lines([*details, *fix]))
    yield rows
    counts = Counter(result.status for result in results)
    yield plain(
        f"{counts[CheckStatus.OK]} ok, {counted(counts[CheckStatus.WARNING], 'warning')}, "
        f"{counts[CheckStatus.FAILED]} failed, {counts[CheckStatus.SKIPPED]} skipped.",
        "bold",
    )

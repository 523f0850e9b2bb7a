"""Renders `capacity` for a terminal."""

from collections.abc import Iterator

from rich.console import RenderableType

from kubedc_quota.errors import counted, listing
from kubedc_quota.quota.fields import format_number
from kubedc_quota.reports.capacity import Capacity, Supply
from kubedc_quota.reports.terminal import lines, plain, table
from kubedc_quota.reports.wording import UNKNOWN, amount, label, ratio


def render(capacity: Capacity) -> Iterator[RenderableType]:
    supplies = table("", "sold", f"on {counted(capacity.usable_nodes, 'node')}", "overcommit", numbers=(1, 2, 3))
    for key, supply in capacity.supplies.items():
        figures = amount(supply.sold), amount(supply.allocatable), ratio(supply.overcommit)
        supplies.add_row(plain(label(key)), *figures, style=_row_style(key, supply, capacity))
    yield supplies

    room = table("plan", f"more fit at {format_number(capacity.allowed_overcommit)}x", "limited by", numbers=[1])
    for plan, (more, limit) in capacity.room.items():
        room.add_row(plain(plan), plain(UNKNOWN if more is None else f"{more:,}", "bold"), plain(limit or ""))
    yield room
    yield lines(plain(caveat, "yellow") for caveat in caveats(capacity))


def _row_style(key: str, supply: Supply, capacity: Capacity) -> str:
    if supply.allocatable is None:
        return "dim"
    is_oversold = key.startswith("requests.") and (supply.overcommit or 0) > capacity.allowed_overcommit
    return "red" if is_oversold else ""


def caveats(capacity: Capacity) -> Iterator[str]:
    if not capacity.nodes:
        yield "No nodes were found, so the cluster's capacity is unknown."
    if left_out := [f"{node.name} ({node.unavailable})" for node in capacity.nodes if node.unavailable]:
        yield f"Nodes left out: {listing(left_out)}."
    if capacity.uncounted:
        yield f"Not counted, as their quota is unlimited or unreadable: {listing(capacity.uncounted)}."

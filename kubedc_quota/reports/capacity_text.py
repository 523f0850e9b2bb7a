"""`capacity` for a terminal."""

from collections.abc import Iterator

from rich.console import RenderableType

from kubedc_quota.errors import counted, listing
from kubedc_quota.quota.fields import format_number
from kubedc_quota.reports.capacity import Capacity
from kubedc_quota.reports.terminal import lines, plain, table
from kubedc_quota.reports.wording import UNKNOWN, amount, label, ratio


def render(capacity: Capacity) -> Iterator[RenderableType]:
    supplies = table("", "sold", f"on {counted(capacity.usable_nodes, 'node')}", "overcommit", numbers=(1, 2, 3))
    for key, supply in capacity.supplies.items():
        oversold = key.startswith("requests.") and (supply.overcommit or 0) > capacity.allowed_overcommit
        style = "dim" if supply.allocatable is None else "red" if oversold else ""
        figures = amount(supply.sold), amount(supply.allocatable), ratio(supply.overcommit)
        supplies.add_row(plain(label(key)), *figures, style=style)
    yield supplies

    room = table("plan", f"more fit at {format_number(capacity.allowed_overcommit)}x", "limited by", numbers=[1])
    for plan, (more, limit) in capacity.room.items():
        room.add_row(plain(plan), plain(UNKNOWN if more is None else f"{more:,}", "bold"), plain(limit or ""))
    yield room
    yield lines(plain(each, "yellow") for each in caveats(capacity))


def caveats(capacity: Capacity) -> Iterator[str]:
    if not capacity.nodes:
        yield "No nodes were found, so what the cluster can hold is unknown."
    if left_out := [f"{node.name} ({node.unavailable})" for node in capacity.nodes if node.unavailable]:
        yield f"Nodes left out: {listing(left_out)}."
    if capacity.uncounted:
        yield f"Not counted, as their quota is unlimited or unreadable: {listing(capacity.uncounted)}."

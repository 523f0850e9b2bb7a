"""The table that `make up` prints at its end. It fits on one screen, whatever the size of the fleet."""

from collections import Counter
from decimal import Decimal
from typing import Any

from kubedc_quota.errors import counted, printable
from kubedc_quota.quota.quantity import Quantity

MAX_ROWS = 17
"""With the heading and the summary, this fits 24 lines."""

_MAX_CELL = 28
_HEADINGS = ("organization", "plan", "state", "CPU", "memory", "storage", "price")
_NUMERIC_COLUMNS = range(3, 7)
_ENFORCED = "enforced"
_PARTLY = "partly enforced"


def overview(outputs: dict[str, Any]) -> list[str]:
    organizations = outputs.get("organizations") or {}
    status = outputs.get("status") or {}
    # Organizations that need attention come first, because the rows after MAX_ROWS are left out.
    names = sorted(organizations, key=lambda name: (_urgency(organizations[name], status.get(name)), name))
    rows = [[*_HEADINGS, "status" if status else ""]]
    rows += [[*_row(name, organizations[name]), _status(status.get(name, ""))] for name in names[:MAX_ROWS]]
    lines = _aligned(rows) if names else []
    if len(names) > MAX_ROWS:
        lines.append(f"... and {len(names) - MAX_ROWS:,} more, which `pulumi stack output` lists.")
    return [*lines, "", _summary(organizations, status, outputs.get("summary") or {})]


def _urgency(organization: dict[str, Any], status: str | None) -> int:
    """The lower the number, the nearer the top of the table."""
    state = organization.get("state")
    if organization.get("held") or (state != "none" and not (status or _ENFORCED).startswith((_ENFORCED, _PARTLY))):
        return 0
    return {"active": 2, "none": 3}.get(state or "", 1)


def _row(name: str, organization: dict[str, Any]) -> list[str]:
    hard = organization.get("hard") or {}
    price = organization.get("monthlyPrice")
    cpu = hard.get("requests.cpu")
    return [
        name,
        organization.get("plan") or "-",
        _state(organization),
        _figure(Decimal(float(Quantity.parse(cpu).value)), 3) if cpu else "-",
        _size(hard.get("requests.memory")),
        _size(hard.get("requests.storage")),
        _money(price["amount"], price["currency"]) if price else "-",
    ]


def _status(text: str) -> str:
    return _PARTLY if text.startswith(_PARTLY) else text


def _state(organization: dict[str, Any]) -> str:
    return "held" if organization.get("held") else organization.get("state") or "-"


def _size(text: str | None) -> str:
    if not text:
        return "-"
    size = Decimal(float(Quantity.parse(text).value))
    for unit, factor in (("Ti", 2**40), ("Gi", 2**30)):
        if size >= factor:
            return f"{_figure(size / factor, 1)}{unit}"
    return f"{_figure(size / 2**20, 1)}Mi" if size else "0"


def _figure(number: Decimal, places: int) -> str:
    return f"{number:.{places}f}".rstrip("0").removesuffix(".")


def _money(amount: object, currency: str) -> str:
    return f"{Decimal(str(amount)):,.2f} {currency}"


def _aligned(rows: list[list[str]]) -> list[str]:
    rows = [[_short(printable(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(widths[column]) if column in _NUMERIC_COLUMNS else cell.ljust(widths[column])
            for column, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]


def _short(text: str) -> str:
    """Cuts out the middle of a long text, because long names tend to differ at the end."""
    return text if len(text) <= _MAX_CELL else f"{text[: _MAX_CELL - 11]}...{text[-8:]}"


def _summary(organizations: dict[str, Any], status: dict[str, str], summary: dict[str, Any]) -> str:
    parts = [counted(len(organizations), "organization")]
    if status:
        parts.append(f"{sum(text.startswith(_ENFORCED) for text in status.values()):,} enforced")
    if partly := sum(text.startswith(_PARTLY) for text in status.values()):
        parts.append(f"{partly:,} {_PARTLY}")
    states = Counter(map(_state, organizations.values()))
    parts += [f"{states[state]:,} {state}" for state in ("held", "suspended", "canceled") if states[state]]
    text = f"{', '.join(parts)}."
    if revenue := summary.get("revenue"):
        text += f" Monthly revenue: {', '.join(_money(amount, currency) for currency, amount in revenue.items())}."
    if trials := summary.get("trials"):
        text += f" Trials would add {', '.join(_money(amount, currency) for currency, amount in trials.items())}."
    if unpriced := summary.get("unpriced"):
        text += f" {int(unpriced):,} with no price."
    return text

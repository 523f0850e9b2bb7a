"""Renders `usage` as CSV. Amounts are plain numbers of cores, bytes or objects, so that a spreadsheet can sort them."""

from collections.abc import Iterable
from decimal import Decimal

from kubedc_quota.quota.fields import format_number
from kubedc_quota.reports.spreadsheet import Cell, as_csv, label_cells
from kubedc_quota.reports.usage.gauges import Usage

_COLUMNS = ("organization", "plan", "state", "price", "currency", "fullest", "percent")


def render(usages: Iterable[Usage]) -> str:
    return as_csv(_COLUMNS, map(_row, usages))


def _row(usage: Usage) -> dict[str, Cell]:
    found, fullest = usage.as_json(), usage.fullest
    row: dict[str, Cell] = {key: found.get(key) for key in _COLUMNS}
    row |= {"fullest": fullest, "percent": usage.gauges[fullest].percent if fullest else None}
    row |= label_cells(found["labels"])
    for key, gauge in usage.gauges.items():
        for side, quantity in (("used", gauge.used), ("allowed", gauge.allowed)):
            row[f"{key} {side}"] = None if quantity is None else Decimal(format_number(quantity.value))
        row[f"{key} percent"] = gauge.percent
    return row

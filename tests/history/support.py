"""Runs on Pulumi's mocks at a given time of 2026, and what they leave in the histories."""

from datetime import UTC, datetime

import pytest

from kubedc_quota.history.store import Store
from kubedc_quota.quota import kinds, names
from kubedc_quota.reports.statement.charges import Month, statement_of
from tests.support import settings_with

DEV, PRO = {"plan": "dev-pool"}, {"plan": "pro-pool"}


def up(stack, time, fleet=None, **options):
    stack.cluster.server_time = lambda: datetime.fromisoformat(f"2026-{time}").replace(tzinfo=UTC)
    result = stack.up(fleet, **options)
    assert result.succeeded, result.log
    return result


def annotate(stack, **values):
    stack.settings["organizations"] = "cluster"
    annotations = {names.BILLING + key.replace("_", "-"): value for key, value in values.items()}
    return stack.cluster.add(kinds.ORGANIZATION, "acme", "acme", annotations)


def histories(stack):
    return dict(Store(stack.cluster, settings_with()).histories(pytest.fail))


def changes_of(stack, key, name="acme"):
    """The day, the old value and the new value of each change to one term."""
    return [(f"{entry.at:%m-%d}", *entry.changes[key]) for entry in histories(stack)[name] if key in entry.changes]


def statement(stack, month):
    found = Store(stack.cluster, settings_with()).histories(lambda _: None, pending=True)
    return statement_of(Month(2026, month), found, datetime(2026, 9, 1, tzinfo=UTC))


def amounts(stack, month):
    """The amounts of the month's charged lines, and the month's totals."""
    found = statement(stack, month)
    lines = [str(line.amount) for bill in found.bills for line in bill.lines if line.amount]
    return lines, list(map(str, found.totals))


def edit_plans(folder, old, new):
    file = folder / "plans" / "billing-plans.yaml"
    file.write_text(file.read_text().replace(old, new))

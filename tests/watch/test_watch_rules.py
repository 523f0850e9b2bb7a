import socket
from datetime import UTC, datetime

import pytest

from kubedc_quota.quota.names import SUBSCRIPTION, SUSPENDED_AT
from kubedc_quota.quota.settings import Policy
from kubedc_quota.watch.locks import Run, is_abandoned
from kubedc_quota.watch.stamps import due_stamps
from tests.support import NOW


@pytest.mark.parametrize(
    ("state", "began", "due"),
    [
        ("suspended", None, {SUSPENDED_AT: "2026-03-05T12:00:00Z"}),
        ("suspended", "2026-03-01T00:00:00Z", {}),
        ("suspended", "2026-02-26T12:00:00Z", {SUBSCRIPTION: "canceled"}),
        ("suspended", "last week", {}),
        ("canceled", "2026-01-01", {}),
        ("active", "2026-01-01", {SUSPENDED_AT: None}),
        ("active", None, {}),
        ("paused", "2026-01-01", {}),
    ],
)
def test_the_clock_starts_a_suspension_once_ends_it_and_forgets_it_on_payment(state, began, due):
    annotations = {SUBSCRIPTION: state, **({SUSPENDED_AT: began} if began else {})}
    assert due_stamps(annotations, Policy(), NOW) == due


NOON = int(datetime(2026, 3, 5, 12, tzinfo=UTC).timestamp())


def locks(*held):
    lines = [
        f"  file:///state/x.json: created by root@{host} (pid 4194305) at 2026-03-05T{time}" for host, time in held
    ]
    return "\n".join(["the stack is currently locked", *lines])


@pytest.mark.parametrize(
    ("message", "abandoned"),
    [
        (locks(("pod-1", "12:00:01Z")), True),
        (locks(("pod-1", "13:00:01+01:00")), True),
        (locks((socket.gethostname(), "12:00:01Z")), True),
        (locks(("ci", "12:00:01Z")), False),
        (locks(("pod-1", "11:59:59Z")), False),
        (locks(("pod-1", "12:00:21Z")), False),
        (locks(("pod-1", "12:00:01Z"), ("ci", "12:00:02Z")), False),
        ("[409] Conflict: Another update is currently in progress.", False),
    ],
)
def test_only_a_lock_from_a_predecessors_host_and_time_is_abandoned(message, abandoned):
    assert is_abandoned(message, [Run(host, NOON, NOON + 20) for host in ("pod-1", socket.gethostname())]) == abandoned

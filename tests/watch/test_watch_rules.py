import pytest

from kubedc_quota.quota.names import SUBSCRIPTION, SUSPENDED_AT
from kubedc_quota.quota.settings import Policy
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
    assert due_stamps(annotations, None, Policy(), NOW) == due

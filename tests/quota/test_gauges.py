from kubedc_quota.quota.gauges import exceeded_limits, full_limits, readings
from tests.reports.support import hrq, quantities

HARD = {"at": "5", "above": "5", "below": "5", "banned": "0", "banned-but-used": "0", "uncounted": "5"}
USED = {"at": "5", "above": "6", "below": "4", "banned": "0", "banned-but-used": "1"}


def test_a_limit_is_full_once_its_use_reaches_it_and_an_unused_ban_is_not():
    assert readings(full_limits(hrq(HARD, USED))) == ["at 5 of 5", "above 6 of 5", "banned-but-used 1 of 0"]


def test_a_limit_is_exceeded_only_above_it():
    assert list(exceeded_limits(quantities(HARD), quantities(USED))) == ["above", "banned-but-used"]

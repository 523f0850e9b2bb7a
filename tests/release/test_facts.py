"""The comparison with the recorded facts allows the deliberate breaking changes, and no others."""

import pytest

from tests.release.facts import RECORDED, assert_kept

LATEST = RECORDED / "0.3.0"


@pytest.fixture(autouse=True)
def comparing(monkeypatch):
    monkeypatch.delenv("RECORD_RELEASE", raising=False)


@pytest.mark.parametrize(
    ("topic", "withdrawn", "kept"),
    [
        ("options", "--no-record", "quotactl watch --port"),
        ("watch", "recording_lag_seconds", "kubedc_quota_leader gauge"),
        ("watch", "apply_seconds", "kubedc_quota_event_to_write_seconds histogram"),
    ],
)
def test_only_a_line_that_was_withdrawn_may_be_missing(topic, withdrawn, kept):
    recorded = (LATEST / f"{topic}.txt").read_text().splitlines()
    left = [line for line in recorded if withdrawn not in line]
    assert len(left) < len(recorded)
    assert_kept(topic, left)
    with pytest.raises(AssertionError, match=kept):
        assert_kept(topic, [line for line in left if line != kept])

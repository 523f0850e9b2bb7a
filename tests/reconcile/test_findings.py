import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hnc_quota_key, hrq_key
from kubedc_quota.reconcile.findings import Code, Finding
from tests.memory.world import World

HRQ, COPY = hrq_key("acme"), hnc_quota_key("acme-dev")


@pytest.mark.parametrize(
    ("key", "edit", "code"),
    [
        (HRQ, {"status": {"hard": None}}, Code.HRQ_HAS_NO_STATUS),
        (HRQ, {"status": {"hard": {"pods": "1"}}}, Code.HRQ_STATUS_IS_STALE),
        (COPY, None, Code.NAMESPACE_HAS_NO_QUOTA),
        (COPY, {"spec": {"hard": {"pods": "1"}}}, Code.LIMITS_NOT_CARRIED),
        (COPY, {"status": {"hard": {"pods": "1"}}}, Code.QUOTA_STATUS_IS_STALE),
    ],
)
def test_each_way_in_which_hnc_lags_has_its_own_code(key, edit, code):
    world = World("acme", "acme-dev acme").deploy({"acme": "dev-pool"})
    if edit:
        world.put(key, **edit)
    else:
        del world.objects[key]
    faults = world.plan({"acme": "dev-pool"}).results["acme"].status.faults
    assert [(fault.code, fault.key, fault.severity) for fault in faults] == [(code, key, "lagging")]


def test_every_codes_wording_can_be_filled_in_and_shows_no_control_character():
    key = ObjectKey(kinds.DEPLOYMENT, "acme", "web\x1b[2J")
    texts = {code: Finding(code, key).text for code in Code}
    assert [code for code, text in texts.items() if "{" in text or not text.isprintable()] == []
    assert texts[Code.STOP_IS_DUE] == "Deployment acme/web\\x1b[2J still runs: the next run stops it."

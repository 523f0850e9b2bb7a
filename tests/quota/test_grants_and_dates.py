from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.quota.entitlement import entitle
from kubedc_quota.quota.forecast import upcoming
from kubedc_quota.quota.grants import Grant
from kubedc_quota.quota.manifests import as_strings
from kubedc_quota.quota.organization import Organization, State
from tests.reports.support import quantities
from tests.support import ACME_HARD, NOW, catalogue_with, settings_with

GUIDE, SETTINGS = catalogue_with().catalogue, settings_with()
FOUR_CORES = {"cpu": 4, "until": "2026-03-06"}


def march(day, *time):
    return datetime(2026, 3, day, *time, tzinfo=UTC)


def acme(*grants, now=NOW, state="active", catalogue=GUIDE, **fields):
    lent = tuple(map(Grant.model_validate, grants))
    organization = Organization("acme", "pro-pool", State(state), {"turbo-x1": 1}, grants=lent, **fields)
    return entitle(organization, catalogue, SETTINGS, now)


@pytest.mark.parametrize(
    ("now", "cpu"),
    [(march(5), "14300m"), (march(6, 23, 59, 59), "14300m"), (march(7), "10300m"), (march(7, 9), "10300m")],
)
def test_a_grant_lasts_to_the_end_of_its_day(now, cpu):
    assert str(acme(FOUR_CORES, now=now).hard["requests.cpu"]) == cpu


def test_a_grant_counts_before_burst_and_has_no_price():
    found = acme({"cpu": 4, "memory": "8Gi", "storage": "50Gi", "objectStorage": 50, "publicIps": 2}, {"cpu": "500m"})
    lent = {"requests.cpu": "14800m", "limits.cpu": "29600m", "requests.memory": "37248Mi", "limits.memory": "74496Mi"}
    assert as_strings(found.hard) == {**ACME_HARD, **lent, "requests.storage": "230Gi"}
    assert (str(found.object_storage), found.public_ips, str(found.price)) == ("150Gi", 3, "58.00 EUR")


def test_a_grant_gives_nothing_during_a_lapse():
    found = acme({"cpu": 4, "objectStorage": 50, "publicIps": 2}, state="suspended")
    assert (str(found.hard["requests.cpu"]), str(found.object_storage), found.public_ips) == ("500m", "0", 0)


def test_a_grant_that_has_ended_or_is_empty_is_reported():
    assert acme(FOUR_CORES, {"reason": "tbd"}, now=march(7)).warnings == (
        "has a grant of cpu 4 that ended at the end of 2026-03-06. It is safe to delete.",
        "has a grant that gives nothing. Give it cpu, memory, storage, objectStorage or publicIps.",
    )


@pytest.mark.parametrize("state", ["trialing", "canceling"])
def test_an_end_date_suspends_and_the_grace_follows(state):
    times = (march(9, 23), march(10), march(16, 23), march(17))
    assert [acme(state=state, ends_at=march(10), now=now).state for now in times] == [
        *(state, "suspended", "suspended", "canceled")
    ]


def test_an_end_date_does_nothing_to_one_who_pays():
    found = acme(ends_at=march(1))
    assert (found.state, found.changes_at) == ("active", ())
    assert "its end date does nothing" in found.warnings[0]


@pytest.mark.parametrize("state", State)
def test_a_hold_suspends_in_any_state_and_stops_nobody(state):
    found = acme(state=state, hold="abuse", now=march(30))
    assert found.state == ("canceled" if state == "canceled" else "suspended")
    assert str(found.hard["requests.cpu"]) == "500m"


@given(st.lists(st.integers(-20, 400), max_size=4), st.integers(-200, 400), st.sampled_from(State), st.integers(0, 600))
def test_the_clock_changes_an_entitlement_only_at_the_times_that_it_names(untils, end, state, hours):
    grants = [{"cpu": 1, "until": NOW + timedelta(hours=hours)} for hours in untils]
    dates = dict.fromkeys(("ends_at", "suspended_at"), NOW + timedelta(hours=end))
    first = acme(*grants, state=state, **dates)
    later = NOW + timedelta(hours=hours)
    last_change = max((moment for moment in first.changes_at if moment <= later), default=NOW)
    one, other = (acme(*grants, state=state, now=now, **dates) for now in (last_change, later))
    assert (one.state, one.hard) == (other.state, other.hard)


def forecast(entitlement, used):
    return list(map(str, upcoming(entitlement, used and quantities(used), GUIDE, SETTINGS, NOW)))


def test_the_forecast_says_who_will_be_over_quota_within_14_days():
    lent = acme(FOUR_CORES, {"publicIps": 1, "until": "2026-03-19T12:00Z"}, {"cpu": 1, "until": "2026-03-19T12:01Z"})
    assert forecast(lent, {"requests.cpu": "12", "limits.cpu": "12"}) == [
        "its grant of cpu 4 ends at the end of 2026-03-06; will be over quota on requests.cpu",
        "its grant of publicIps 1 ends at 2026-03-19T12:00:00Z; its use of publicIps is unknown",
    ]
    assert forecast(acme(FOUR_CORES), None) == ["its grant of cpu 4 ends at the end of 2026-03-06"]


def test_the_forecast_follows_a_trial_to_its_stop():
    trial = acme({"cpu": 1, "until": "2026-03-12"}, state="trialing", ends_at=march(10))
    assert forecast(trial, {"pods": "3"}) == [
        "its trial ends and it is suspended at the end of 2026-03-09",
        "its grace is over and its workloads are stopped at the end of 2026-03-16; will be over quota on pods",
    ]


FAST = "fast.storageclass.storage.k8s.io/requests.storage"
EXTRAS = {
    "plans.pro-pool.extraQuota": {"services.nodeports": 2, FAST: "50Gi"},
    "addons.turbo-x1.extraQuota": {"services.nodeports": 3, FAST: "512Mi", "count/secrets": 10},
}


def test_extra_keys_add_up_and_an_addon_caps_nothing_new():
    found = acme(catalogue=catalogue_with(EXTRAS).catalogue)
    assert as_strings(found.hard) == {**ACME_HARD, "services.nodeports": "5", FAST: "51712Mi"}
    assert found.warnings == ("gets no count/secrets from turbo-x1, as its plan leaves that unlimited.",)


@pytest.mark.parametrize("plan", ["pro-pool", None])
def test_extra_keys_are_zero_during_a_lapse_even_where_the_plan_is_unknown(plan):
    hard = entitle(Organization("acme", plan, State.SUSPENDED), catalogue_with(EXTRAS).catalogue, SETTINGS, NOW).hard
    assert (str(hard["services.nodeports"]), str(hard[FAST]), "count/secrets" in hard) == ("0", "0", False)


def test_cpu_and_memory_may_each_have_a_burst_ratio():
    found = acme(catalogue=catalogue_with({"plans.pro-pool.burstRatio": {"cpu": 11, "memory": 1}}).catalogue)
    assert as_strings(found.hard) == {**ACME_HARD, "limits.cpu": "113300m", "limits.memory": "29056Mi"}

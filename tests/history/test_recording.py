"""What `__main__.py` adds to the histories, on Pulumi's mocks."""

import json

import pytest

from kubedc_quota.quota import names
from kubedc_quota.quota.manifests import hrq_key
from tests.history.support import DEV, PRO, amounts, changes_of, edit_plans, histories, up

DEPLOYER = "system:serviceaccount:kube-dc:kubedc-quota-deployer"


def test_a_later_price_leaves_a_past_month_as_it_was(stack, tmp_path):
    up(stack, "03-01", {"acme": DEV})
    up(stack, "03-11", {"acme": PRO})
    march = (["6.13 EUR", "33.19 EUR"], ["39.32 EUR"])
    assert amounts(stack, 3) == march
    edit_plans(tmp_path, "price: 49", "price: 59")
    assert up(stack, "04-16", {"acme": PRO}).steps["acme-workloads"] == "create"
    assert (amounts(stack, 3), amounts(stack, 4)) == (march, (["24.50 EUR", "29.50 EUR"], ["54.00 EUR"]))


def test_a_preview_and_a_run_with_nothing_to_do_write_no_history(stack):
    up(stack, "03-01", {"acme": DEV})
    writes = len(stack.cluster.writes)
    stack.preview({"acme": PRO})
    up(stack, "03-02", {"acme": DEV})
    # Each run here has its organizations in a new file, and the writers' ConfigMap records that file's name.
    assert {key.name for key in stack.cluster.writes[writes:]} <= {names.WRITERS}


@pytest.mark.parametrize("change", [PRO, {**DEV, "price": 5}, {**DEV, "subscription": "canceled"}])
def test_what_pulumi_left_out_is_not_recorded(stack, change):
    up(stack, "03-01", {"acme": DEV, "beta": DEV})
    up(stack, "03-02", {"acme": change, "beta": change}, exclude={"beta"})
    assert {name: len(entries) for name, entries in histories(stack).items()} == {"acme": 2, "beta": 1}


def test_a_failure_to_record_delays_no_quota_and_the_next_run_adds_the_entry(stack):
    up(stack, "03-01", {"acme": DEV})
    stack.cluster.refuses = lambda key: key.name.startswith("quota-history.")
    assert "The history of acme is not up to date" in up(stack, "03-02", {"acme": PRO}).log
    assert stack.hard("acme")["requests.cpu"] == "8300m"
    stack.cluster.refuses = lambda _: False
    up(stack, "03-03", {"acme": PRO})
    assert changes_of(stack, "plan")[1:] == [("03-03", "dev-pool", "pro-pool")]
    assert histories(stack)["acme"][-1].found_later


def test_a_repair_is_an_entry_and_costs_nothing(stack):
    up(stack, "03-01", {"acme": DEV})
    stack.cluster.put(hrq_key("acme"), "kubectl-edit", spec={"hard": {"pods": "999"}})
    up(stack, "03-02", {"acme": DEV})
    last = histories(stack)["acme"][-1]
    assert (last.is_repair, last.changes) == (True, {"pods": ("999", "100")})
    assert last.author[1:] == (DEPLOYER, "Undid an edit by kubectl-edit")
    assert amounts(stack, 3) == (["19.00 EUR"], ["19.00 EUR"])


def test_nothing_of_a_history_is_in_a_tenants_namespace(stack):
    up(stack, "03-01", {"acme": {**DEV, "price": 12.34, "labels": {"customer": "C-1042"}}})
    namespaces = {key.namespace for key, manifest in stack.cluster.objects.items() if "C-1042" in json.dumps(manifest)}
    assert namespaces == {"kube-dc"}

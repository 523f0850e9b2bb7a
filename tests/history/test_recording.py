"""What `__main__.py` adds to the histories, on Pulumi's mocks."""

import json
import shutil
import subprocess
from datetime import UTC, datetime

import pytest

from kubedc_quota.history.store import Store
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.reports.statement.charges import Month, statement_of
from kubedc_quota.sources.notes import Note, noted
from kubedc_quota.testing import MockStack
from tests.support import NOW, ROOT, settings_with

DEV, PRO = {"plan": "dev-pool"}, {"plan": "pro-pool"}
DEPLOYER = "system:serviceaccount:kube-dc:kubedc-quota-deployer"


@pytest.fixture
def stack(tmp_path):
    shutil.copytree(ROOT / "plans", tmp_path / "plans")
    for name in ("__main__.py", "Pulumi.yaml", "Pulumi.prod.yaml"):
        shutil.copy(ROOT / name, tmp_path)
    stack = MockStack(tmp_path, "prod")
    for name in ("acme", "beta"):
        stack.add_tenant(name)
    return stack


def up(stack, day, fleet=None, **options):
    stack.cluster.server_time = lambda: datetime.fromisoformat(f"2026-{day}T00:00Z")
    result = stack.up(fleet, **options)
    assert result.succeeded, result.log
    return result


def histories(stack):
    return dict(Store(stack.cluster, settings_with()).histories(pytest.fail))


def told(stack, key, name="acme"):
    return [(f"{each.at:%m-%d}", *each.changes[key]) for each in histories(stack)[name] if key in each.changes]


def amounts(stack, month):
    found = statement_of(Month(2026, month), histories(stack).items(), datetime(2026, 9, 1, tzinfo=UTC))
    return [str(line.amount) for each in found.accounts for line in each.lines], list(map(str, found.totals))


def edit_plans(folder, old, new):
    file = folder / "plans" / "billing-plans.yaml"
    file.write_text(file.read_text().replace(old, new))


def test_a_later_price_leaves_a_past_month_as_it_was(stack, tmp_path):
    up(stack, "03-01", {"acme": DEV})
    up(stack, "03-11", {"acme": PRO})
    march = (["6.13 EUR", "33.19 EUR"], ["39.32 EUR"])
    assert amounts(stack, 3) == march
    edit_plans(tmp_path, "price: 49", "price: 59")
    assert up(stack, "04-16", {"acme": PRO}).steps["acme-workloads"] == "update"
    assert (amounts(stack, 3), amounts(stack, 4)) == (march, (["24.50 EUR", "29.50 EUR"], ["54.00 EUR"]))


def test_a_preview_and_a_run_with_nothing_to_do_write_no_history(stack):
    up(stack, "03-01", {"acme": DEV})
    writes = len(stack.cluster.writes)
    stack.preview({"acme": PRO})
    up(stack, "03-02", {"acme": DEV})
    # Each of these runs has its organizations in another file, which the note on whose cluster this is follows.
    assert {key.name for key in stack.cluster.writes[writes:]} <= {names.WRITERS}


@pytest.mark.parametrize("change", [PRO, {**DEV, "price": 5}, {**DEV, "subscription": "canceled"}])
def test_what_pulumi_left_out_is_not_recorded(stack, change):
    up(stack, "03-01", {"acme": DEV, "beta": DEV})
    up(stack, "03-02", {"acme": change, "beta": change}, exclude={"beta"})
    assert {name: len(each) for name, each in histories(stack).items()} == {"acme": 2, "beta": 1}


def test_a_failure_to_record_holds_up_no_quota_and_is_made_good(stack):
    up(stack, "03-01", {"acme": DEV})
    stack.cluster.refuses = lambda key: key.name.startswith("quota-history.")
    assert "The history of acme is not up to date" in up(stack, "03-02", {"acme": PRO}).log
    assert stack.hard("acme")["requests.cpu"] == "8300m"
    stack.cluster.refuses = lambda _: False
    up(stack, "03-03", {"acme": PRO})
    assert told(stack, "plan")[1:] == [("03-03", "dev-pool", "pro-pool")]
    assert histories(stack)["acme"][-1].found_later


def test_a_repair_is_an_entry_and_costs_nothing(stack):
    up(stack, "03-01", {"acme": DEV})
    stack.cluster.put(hrq_key("acme"), "kubectl-edit", spec={"hard": {"pods": "999"}})
    up(stack, "03-02", {"acme": DEV})
    last = histories(stack)["acme"][-1]
    assert (last.is_repair, last.changes) == (True, {"pods": ("999", "100")})
    assert last.author[1:] == (DEPLOYER, "Undid an edit by kubectl-edit")
    assert amounts(stack, 3) == (["19.00 EUR"], ["19.00 EUR"])


def test_the_clock_is_named_for_what_it_brings(stack):
    trial = {"acme": {**DEV, "subscription": "trialing", "endsAt": "2026-03-04"}}
    up(stack, "03-01", trial)
    up(stack, "03-06", trial)
    last = histories(stack)["acme"][-1]
    assert (last.changes["state"], last.author.who) == (("trialing", "suspended"), "the clock")


def test_each_change_has_the_author_of_its_own_lines_or_of_the_catalogue(stack, tmp_path):
    def commit(author, message, acme, beta):
        (tmp_path / "fleet.yaml").write_text(f"organizations:\n  acme:\n    plan: {acme}\n  beta:\n    plan: {beta}\n")
        who = ("-c", f"user.name={author}", "-c", f"user.email={author}@example.com")
        for command in (["init", "-q"], ["add", "."], [*who, "commit", "-qm", message]):
            subprocess.run(["git", *command], cwd=tmp_path, check=True)

    def authors():
        return [(each[-1].author.who, each[-1].author.why.partition(" (")[0]) for each in histories(stack).values()]

    stack.settings["organizations"] = "fleet.yaml"
    commit("ops", "Start", "dev-pool", "dev-pool")
    up(stack, "03-01")
    commit("sales", "Upgrade acme", "pro-pool", "dev-pool")
    commit("support", "Upgrade beta", "pro-pool", "scale-pool")
    up(stack, "03-02")
    assert authors() == [
        ("sales <sales@example.com>", "Upgrade acme"),
        ("support <support@example.com>", "Upgrade beta"),
    ]
    edit_plans(tmp_path, "pods: 200", "pods: 250")
    commit("product", "More pods", "pro-pool", "scale-pool")
    up(stack, "03-03")
    assert authors()[0] == ("product <product@example.com>", "More pods")


def test_the_servers_note_explains_only_its_own_change(stack):
    def annotate(plan, note=None):
        changes = {names.PLAN_ID: plan, names.SUBSCRIPTION: "active"}
        stack.cluster.add(kinds.ORGANIZATION, "acme", "acme", noted({}, changes, note, NOW) if note else changes)

    stack.settings["organizations"] = "cluster"
    for day, *terms in (("03-01", "dev-pool"), ("03-02", "pro-pool", Note("console", "admin", "Chose pro-pool"))):
        annotate(*terms)
        up(stack, day)
    for day, plan in (("03-03", "scale-pool"), ("03-04", "pro-pool")):
        annotate(plan)
        up(stack, day)
    assert [each.author.who for each in histories(stack)["acme"]] == [DEPLOYER, "admin", DEPLOYER, DEPLOYER]


def test_nothing_of_a_history_is_in_a_tenants_namespace(stack):
    up(stack, "03-01", {"acme": {**DEV, "price": 12.34, "labels": {"customer": "C-1042"}}})
    holders = {key.namespace for key, each in stack.cluster.objects.items() if "C-1042" in json.dumps(each)}
    assert holders == {"kube-dc"}

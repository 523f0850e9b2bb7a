import pytest

from kubedc_quota.quota.manifests import eip_quota_key, hrq_key
from kubedc_quota.run import summary as summaries
from kubedc_quota.run.result import as_planned
from tests.memory.world import World

FLEET = {"acme": "pro-pool", "bolt": "dev-pool"}
ONE = "1 organization changes; 1 unchanged."


def acme(**fields):
    return {**FLEET, "acme": {"plan": "pro-pool", **fields}}


def summarize_run(run):
    return summaries.summarize_run(run.fleet, as_planned(run), preview=True)


def summary(world, fleet, changes=None):
    return [line.strip() for line in summarize_run(world.plan(fleet, changes)) if not line.startswith("To write")]


def deployed(fleet=FLEET):
    return World("acme", "bolt").deploy(fleet)


def test_a_run_with_nothing_to_do_says_nothing():
    assert list(summarize_run(deployed().plan(FLEET))) == []


@pytest.mark.parametrize(
    ("before", "after", "effect", "revenue"),
    [
        (FLEET, acme(addons={"turbo-x1": 2}), "Gains", "+18.00 EUR (68.00 → 86.00)"),
        (acme(plan="dev-pool"), FLEET, "Gains", "+30.00 EUR (38.00 → 68.00)"),
        (FLEET, acme(plan="scale-pool"), "Gains", "+50.00 EUR (68.00 → 118.00)"),
        (FLEET, acme(plan="dev-pool"), "Loses", "-30.00 EUR (68.00 → 38.00)"),
        (acme(addons={"turbo-x1": 1}), FLEET, "Loses", "-9.00 EUR (77.00 → 68.00)"),
        (acme(addons={"turbo-x1": 2}), acme(addons={"turbo-x2": 1}), "Keeps its limits", "-2.00 EUR (86.00 → 84.00)"),
        (FLEET, acme(subscription="past_due"), "Keeps its limits", "68.00 EUR, unchanged"),
        (FLEET, acme(subscription="suspended"), "Suspended", "-49.00 EUR (68.00 → 19.00)"),
        (FLEET, acme(subscription="canceled"), "Stopped", "-49.00 EUR (68.00 → 19.00)"),
        (acme(subscription="suspended"), acme(subscription="canceled"), "Stopped", "19.00 EUR, unchanged"),
        (acme(subscription="canceled"), FLEET, "Restored", "+49.00 EUR (19.00 → 68.00)"),
        (FLEET, acme(subscription="none"), "Made unlimited", "-49.00 EUR (68.00 → 19.00)"),
        ({"bolt": "dev-pool"}, FLEET, "New", "+49.00 EUR (19.00 → 68.00)"),
    ],
)
def test_each_change_says_whom_it_affects_and_what_it_earns(before, after, effect, revenue):
    count, heading, *losses, earnings = summary(deployed(before), after)
    assert [count, heading, earnings] == [ONE, f"{effect} (1): acme", f"Monthly revenue: {revenue}."]
    assert ["requests.cpu" in line and " -> " in line for line in losses] == ([True] if effect == "Loses" else [])


def test_a_new_price_changes_no_organization_but_the_revenue():
    assert summary(deployed(), FLEET, {"plans.pro-pool.price": 59}) == ["Monthly revenue: +10.00 EUR (68.00 → 78.00)."]


def test_an_unknown_price_is_left_out_and_is_not_zero():
    assert summary(deployed(), FLEET, {"plans.pro-pool.price": None}) == [
        "Monthly revenue: 19.00 EUR, unchanged, leaving out 1 with an unknown price."
    ]


def test_a_plan_label_that_a_tenant_edited_is_no_change_in_revenue():
    world = deployed()
    world.put(hrq_key("acme"), metadata={"labels": {"billing.kube-dc.com/plan-id": "scale-pool"}})
    assert "Monthly revenue: 68.00 EUR, unchanged, leaving out 1 with an unknown price." in summary(world, FLEET)


def test_hand_edits_are_named_with_who_made_them():
    world = deployed()
    world.put(hrq_key("acme"), spec={"hard": {"pods": "999", "secrets": "1"}})
    world.delete(eip_quota_key("acme"))
    assert summary(world, FLEET)[-3:] == [
        "Monthly revenue: 68.00 EUR, unchanged.",
        "Changed outside Pulumi, and put back: ConfigMap acme/eip-quota (deleted), "
        "HierarchicalResourceQuota acme/plan-quota (by kubectl).",
        "Added outside Pulumi, and removed: spec.hard.secrets of HierarchicalResourceQuota acme/plan-quota "
        "(by kubectl).",
    ]


def test_a_thousand_organizations_take_a_few_lines():
    names = [f"org-{number:03}" for number in range(1000)]
    world = World(*names)
    world.carry_out(world.plan(dict.fromkeys(names, "dev-pool")))
    *lines, objects = summarize_run(world.plan(dict.fromkeys(names, "pro-pool")))
    assert lines == [
        "1,000 organizations change; 0 unchanged.",
        "  Gains (1,000): org-000, org-001, org-002, org-003, org-004 and 995 more",
        "Monthly revenue: +30000.00 EUR (19000.00 → 49000.00).",
    ]
    assert objects.endswith("and 3990 more.")

from dataclasses import replace
from datetime import timedelta
from html import unescape

import pytest
from markdown_it import MarkdownIt

from kubedc_quota.quota.fit import Footprint
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reports.impact import markdown as impact_markdown
from kubedc_quota.reports.impact import text as impact_text
from kubedc_quota.reports.impact.compare import with_shortfalls
from tests.reports.support import fleet_of, impact_of, quantities, shown
from tests.support import ENTERPRISE_POOL, NOW

FLEET = {"acme": "pro-pool", "bolt": "pro-pool", "core": "dev-pool"}
BEFORE = fleet_of(FLEET)
HOSTILE = "</code>`|\\| <b>x</b> [a](http://evil.example) @all\n# [bold]:smile: \x1b[2J"


def deployed(fleet, footprints):
    """Each organization as the cluster has it, with its footprint and with quotas that have no status."""

    def objects(name):
        return {
            ObjectKey.of(manifest): manifest
            for manifest in organization_manifests(fleet.entitlements[name], fleet.settings)
        }

    return {name: Live({name}, objects(name), footprint=footprint) for name, footprint in footprints.items()}


def test_the_verdict_comes_first_and_the_same_change_shares_one_entry(capsys):
    after = fleet_of(FLEET, {"plans.pro-pool.requests.cpu": "6", "plans.pro-pool.price": 45})
    assert shown(impact_text.render(impact_of(BEFORE, after)), capsys) == [
        "2 organizations change: 2 lowered; 1 unchanged.",
        "Monthly revenue: -8.00 EUR (117.00 → 109.00).",
        "",
        "No cluster was read, so these may not fit: acme, bolt.",
        "",
        "acme, bolt (lowered)",
        "price 49.00 EUR → 45.00 EUR",
        "requests.cpu 8300m → 6300m",
        "limits.cpu 16600m → 12600m",
        "",
        "Catalogue",
        "plans.pro-pool.price 49 → 45",
        "plans.pro-pool.requests.cpu 8 → 6",
    ]


def test_another_spelling_is_no_change():
    impact = impact_of(
        BEFORE, fleet_of(FLEET, {"plans.pro-pool.requests.cpu": "8000m", "plans.pro-pool.price": "49.0"})
    )
    assert (impact.groups, impact.catalogue, impact.unchanged) == ([], (), 3)


@pytest.mark.parametrize(
    ("acme", "changes", "effect"),
    [
        ({"addons": {"turbo-x1": 1}}, {}, "gains"),
        ({}, {"plans.pro-pool.pods": None}, "gains"),
        ({}, {"plans.pro-pool.limitRange.minCPU": "20m"}, "loses"),
        ({"projects": {"dev": quantities({"pods": "5"})}}, {}, "loses"),
        ({}, {"plans.pro-pool.pods": 300, "eipQuota.pro-pool": 0}, "mixed"),
        ({}, {"plans.pro-pool.limitRange.defaultCPU": "300m"}, "other"),
        ({"subscription": "past_due"}, {}, "other"),
        ({"subscription": "suspended", "suspended_at": NOW}, {}, "suspended"),
        ({"subscription": "suspended", "suspended_at": NOW - timedelta(days=7)}, {}, "stopped"),
        ({"subscription": "none"}, {}, "unlimited"),
    ],
)
def test_each_change_has_its_effect(acme, changes, effect):
    after = fleet_of({"acme": {"plan": "pro-pool", **acme}}, changes)
    assert [group.effect for group in impact_of(fleet_of({"acme": "pro-pool"}), after).groups] == [effect]


def test_a_shorter_grace_period_shows_who_is_stopped():
    late = {"late": {"plan": "dev-pool", "subscription": "suspended", "suspended_at": NOW - timedelta(days=4)}}
    report = impact_of(fleet_of(late), fleet_of(late, gracePeriodDays=3)).as_json()
    assert report["stopped"] == ["late"]
    assert report["settings"] == [{"field": "gracePeriodDays", "before": "7", "after": "3"}]


def test_currencies_never_mix_and_an_unknown_price_is_not_zero():
    after = fleet_of(FLEET, {"plans.pro-pool.currency": "USD", "plans.dev-pool.price": None})
    report = impact_of(BEFORE, after).as_json()
    assert report["revenue"] == {
        "EUR": {"before": "117.00", "after": "0.00", "change": "-117.00"},
        "USD": {"before": "0.00", "after": "98.00", "change": "98.00"},
    }
    assert report["unpriced"] == ["core"]


def test_removing_an_organization_is_a_finding_where_its_quota_stays_in_a_cluster():
    impact = impact_of(BEFORE, fleet_of({"acme": "pro-pool", "bolt": "pro-pool"}))
    assert impact.has_findings
    assert "`pulumi up` refuses to run. Use `subscription: none` for: `core`." in impact_markdown.render(impact)
    assert not impact_of(BEFORE, fleet_of({"acme": "pro-pool"}, renderTo="out")).has_findings


def test_only_a_limit_that_this_change_lowers_puts_someone_over_quota():
    after = fleet_of(FLEET, {"plans.pro-pool.pods": 50})
    footprints = {
        "acme": Footprint(quantities({"pods": "51", "publicIps": "9"})),
        "bolt": Footprint(quantities({"publicIps": "9"})),
    }
    impact = with_shortfalls(impact_of(BEFORE, after), deployed(BEFORE, footprints))
    assert {name: list(map(str, found)) for name, found in impact.over_quota.items()} == {
        "acme": ["pods: 50 allowed, 51 in use"]
    }
    assert (impact.usage_unknown, impact.has_findings) == (["bolt"], True)


def test_a_new_plan_shows_its_price_its_limits_and_whether_it_is_on_sale():
    changes = {"plans.big": {**ENTERPRISE_POOL, "displayName": "Big", "price": 299}, "eipQuota.big": 10}
    found = {change.field: change.after for change in impact_of(BEFORE, fleet_of(FLEET, changes)).catalogue}
    shown = [found[f"plans.big{field}"] for field in ("", ".price", ".requests.cpu", ".onSale", ".publicIps")]
    assert shown == ["Big", "299", "32", "true", "10"]


def test_a_description_stays_text_in_markdown_and_in_the_terminal(capsys):
    impact = impact_of(BEFORE, fleet_of(FLEET, {"plans.pro-pool.description": HOSTILE}))
    spelt = "</code>`|\\| <b>x</b> [a](http://evil.example) @all\\n# [bold]:smile: \\x1b[2J"
    html = MarkdownIt("commonmark").enable("table").render(impact_markdown.render(impact))
    cell = html.split("<td><code>")[-1].partition("</code></td>")[0]
    assert "<" not in cell and unescape(cell) == spelt
    assert shown(impact_text.render(impact), capsys)[-1].endswith(spelt)


def test_the_comment_starts_with_a_marker_that_no_stack_name_can_close():
    comment = impact_markdown.render(replace(impact_of(BEFORE, BEFORE), stack="a --> b"))
    assert comment.startswith("<!-- kubedc-quota:impact:a%20--%3E%20b -->\n")


def test_the_comment_fits_github_whatever_the_fleet():
    states = ("active", "suspended", "canceled", "none")
    names = [f"{'x' * 58}-{number:04}" for number in range(600)]
    before = fleet_of(dict.fromkeys([*names, *(f"y{name[1:]}" for name in names[:50])], "pro-pool"))
    after = fleet_of(
        {
            name: {"plan": "dev-pool", "addons": {"turbo-x1": number}, "subscription": states[number % 4]}
            for number, name in enumerate(names)
        },
        {f"plans.dev-pool.note{number}": "<😀>" * 100 for number in range(100)},
        takeOver=names,
    )
    impact = impact_of(before, after)
    footprint = Footprint(dict.fromkeys(after.entitlements[names[0]].hard, *quantities({"": "1Ei"}).values()))
    comment = impact_markdown.render(with_shortfalls(impact, deployed(before, dict.fromkeys(names, footprint))))
    assert len(comment.encode()) < 65_536
    assert comment.count("more rows") == 3
    assert "**650 organizations change: 50 no longer listed, 150 stopped, 150 suspended," in comment


def test_an_organization_that_pays_again_is_restored_and_earns_again():
    impact = impact_of(
        fleet_of({"acme": {"plan": "pro-pool", "subscription": "canceled"}}), fleet_of({"acme": "pro-pool"})
    )
    assert (impact.groups[0].effect, str(impact.revenue[0].difference)) == ("restored", "49.00 EUR")

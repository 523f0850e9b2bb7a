"""`usage -o html` in a real browser."""

from datetime import timedelta

import pytest
from playwright.sync_api import expect

from kubedc_quota.cluster.nodes import Node
from kubedc_quota.quota.manifests import as_strings
from kubedc_quota.reports.capacity import assess_capacity
from kubedc_quota.reports.usage.gauges import fullest_first
from kubedc_quota.reports.usage.page import render
from tests.reports.support import fleet_of, hrq, quantities, usage_under
from tests.support import NOW

HOSTILE = '<img src=x onerror="document.title=1"></td>'


def page_text():
    def suspended(days):
        return {"plan": "dev-pool", "subscription": "suspended", "suspended_at": NOW - timedelta(days=days)}

    organizations = {
        "acme": "pro-pool",
        "big-data": {"plan": "scale-pool", "addons": {"turbo-x2": 2}},
        "late-payer": suspended(2),
        "very-late-payer": suspended(6),
        "moving-on": {"plan": "pro-pool", "subscription": "canceling"},
        "unmeasured": {"plan": "dev-pool", "subscription": "trialing"},
        "internal": {"plan": None, "subscription": "none"},
    }
    fleet = fleet_of(organizations, {"plans.dev-pool.displayName": HOSTILE})
    used = {"requests.cpu": "7500m", "requests.memory": "12Gi", "requests.storage": "40Gi", "pods": "9"}
    usages = [
        usage_under(
            name, each, hrq(as_strings(each.hard), None if name == "unmeasured" else used) if each.hard else None, 1
        )
        for name, each in fleet.entitlements.items()
    ]
    nodes = [Node("one", quantities({"cpu": "64", "memory": "256Gi", "pods": "250"}))]
    return render("prod", fleet, fullest_first(usages), assess_capacity(fleet, nodes))


@pytest.fixture
def page(browser, tmp_path):
    """Every test also shows that the page loads nothing and logs no error."""
    file = tmp_path / "fleet.html"
    file.write_text(page_text(), "utf-8")
    page, noise = browser.new_page(), []
    page.on("request", lambda request: noise.append(request.url))
    page.on("console", lambda message: noise.append(message.text))
    page.on("pageerror", noise.append)
    page.goto(file.as_uri())
    yield page
    page.close()
    assert noise == [file.as_uri()]


def test_it_shows_revenue_states_cancellations_and_capacity(page):
    expect(page.locator("#revenue .total")).to_have_text("229.00 EUR")
    expect(page.locator("#revenue")).to_contain_text("Trials would add 19.00 EUR.")
    expect(page.locator("#states tr", has_text="suspended")).to_contain_text("2")
    expect(page.locator("#cancellations th")).to_have_text(["very-late-payer", "late-payer", "moving-on"])
    expect(page.locator("#cancellations td")).to_have_text(
        ["stops in 24 hours", "stops in 5 days", "leaves at period end"]
    )
    expect(page.locator("#capacity tr", has_text="requests.cpu").locator("td")).to_have_text(["45.2", "64", "0.71x"])


def test_a_bar_is_as_long_as_the_share_used(page):
    meter = page.locator("#usage tr", has_text="acme").locator(".meter").first
    assert meter.locator("div").bounding_box()["width"] / meter.bounding_box()["width"] == pytest.approx(0.9, abs=0.01)


def test_unknown_usage_has_no_bar(page):
    row = page.locator("#usage tr", has_text="unmeasured")
    expect(row).to_contain_text("unknown / 4.3")
    expect(row.locator(".meter")).to_have_count(0)


def test_the_filter_narrows_by_name_plan_and_state(page):
    page.get_by_label("Filter").fill("PRO cancel")
    expect(page.locator("#usage tbody th:visible")).to_have_text(["moving-on"])
    page.get_by_label("Filter").fill("nobody")
    expect(page.get_by_text("No organization matches.")).to_be_visible()


def test_a_display_name_stays_text(page):
    expect(page.locator("#revenue th").first).to_have_text(HOSTILE)
    expect(page.locator("img")).to_have_count(0)


def test_it_fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 375

"""The fleet page without a browser. tests/e2e/test_fleet_page.py shows it in one."""

import subprocess
import sys
from dataclasses import replace

from kubedc_quota.reports.capacity import assess_capacity
from kubedc_quota.reports.usage.page import render
from tests.reports.support import fleet_of, usage_under


def page_of(stack, fleet):
    usages = [usage_under(name, entitlement, None, None) for name, entitlement in fleet.entitlements.items()]
    return render(stack, fleet, usages, assess_capacity(fleet, []))


def test_names_from_files_are_escaped_once():
    page = page_of("<i>", fleet_of({"acme": "dev-pool"}, {"plans.dev-pool.displayName": "<b>R&D {{ 1 }}"}))
    assert "<title>Quotas: &lt;i&gt;</title>" in page
    assert '<th scope="row">&lt;b&gt;R&amp;D {{ 1 }}</th>' in page


def test_the_page_says_which_limits_nothing_enforces():
    fleet = fleet_of({"acme": "dev-pool", "beta": "dev-pool"})
    usages = [usage_under(name, entitlement, None, None) for name, entitlement in fleet.entitlements.items()]
    usages = [replace(usage, status=replace(usage.status, only_published=("publicIps",))) for usage in usages]
    page = render("", fleet, usages, assess_capacity(fleet, []))
    assert "For 2 organizations, nothing limits public IPs." in page


def test_an_empty_fleet_has_a_page():
    page = page_of("", fleet_of({}))
    assert page.startswith("<!doctype html>")
    assert '<p class="note">None.</p>' in page


def test_jinja2_is_not_imported_until_a_page_is_rendered():
    code = "import sys, kubedc_quota.reports.usage.page; print('jinja2' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"

"""`import --csv` never guesses about money, and `import` names what Kube-DC has stopped."""

from unittest import mock

import pytest
import yaml

from kubedc_quota.quota import kinds, names
from kubedc_quota.reports.doctor import checks
from tests.moving.support import Site

DOLLARS = {"plans.scale-pool.currency": "CAD"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """pro-pool costs 49 EUR, and turbo-x1 9."""
    site = Site(tmp_path_factory.mktemp("site"), "", DOLLARS)
    site.add("acme", plan_id="pro-pool", subscription="active")
    site.add("more", plan_id="pro-pool", subscription="active", addons='[{"addonId":"turbo-x1"}]')
    return site.add("maple", plan_id="scale-pool", subscription="active")


def imported(site, sheet):
    (site.folder / "finance.csv").write_text(sheet)
    said = site.quotactl("import", "--csv", "finance.csv")
    assert said.code == 0, said.err
    return yaml.load(said.out, yaml.BaseLoader)["organizations"], said.err


@pytest.mark.parametrize(
    ("sheet", "price", "said"),
    [
        ("org,Amount\nacme,39", "39", '"Amount": the price.'),
        ("org,Price (EUR)\nacme,39", "39", '"Price (EUR)": the price, in EUR.'),
        ("org,MonthlyFee,Currency,Frequency\nacme,39 €/month,Euro,Monthly", "39", "and the price's currency"),
        ("org,Plan,Price\nacme,Pro Pool,39", "39", '"Plan": plan.'),
        ("org,Price,List price,Total\nacme,39,49,46.41", "39", "as another column is the price"),
        ("org,Price\nmaple,$39.00", "39", ""),
        ("org,Total\nmore,37.40", "28.4", "includes 9.00 EUR for add-ons, which leaves 28.40 EUR"),
        ("org,Plan price,Total\nmore,37.40,46.40", "37.4", "without add-ons"),
        ("org,Price\nmore,58", None, "which leaves 49.00 EUR"),
        ("org,Price\nacme,49", None, "is no deal, and is left out: acme."),
        ("org,Price\nmore,37.40", None, "more: its price of 37.40 on line 2 is left out: it may include 9.00 EUR"),
        ("org,Total\nmore,5", None, "cannot be taken off"),
        ("org,Total,addons\nacme,58,turbo-x1", None, "its row has others than the cluster"),
        ("org,Plan,Price\nacme,dev-pool,19", None, 'its row has the plan "dev-pool", and the cluster pro-pool'),
        ("org,Plan,Price\nacme,Legacy,19", None, 'its row has the plan "Legacy"'),
        ("org,Package,Price\nacme,Dev Pool,19", None, 'its row has the plan "dev-pool"'),
        ("org,Price,Currency\nacme,5900,JPY", None, 'it may be in "JPY", and its plan is in EUR'),
        ("org,Price,Unit\nacme,5900,¥", None, 'it may be in "¥"'),
        ("org,Price,Currency\nacme,5900,\nmore,1,JPY", None, "acme: its price of 5900 on line 2 is left out"),
        ("org,Price in USD\nacme,39", None, 'it may be in "USD"'),
        ("org,Price\nacme,$39", None, 'it may be in "$"'),
        ("org,Price\nmaple,US$39", None, 'it may be in "US$"'),
        ("org,Price,Frequency\nacme,468.00,annually", None, 'its period may be "annually"'),
        ("org,Price,Billing cycle\nacme,117,3", None, 'its period may be "3"'),
        ("org,Price,Notes\nacme,468,pays yearly", None, 'its period may be "yearly"'),
        ("org,Annual price\nacme,468", None, 'its period may be "annual"'),
        ("org,Price\nacme,468/yr", None, 'its period may be "/yr"'),
        ("org,Price,next.at,next.plan\nacme,39,2027-01-01,scale-pool", None, "39 EUR would become 39 CAD"),
        ("org,Price,Discount\nacme,39,10%", None, "before the discount"),
        ("org,Price incl. VAT\nacme,46.41", None, "No column is the price"),
        ("org,Amount,Fee\nacme,39,5", None, "several columns may be the price"),
        ("org,Net,VAT 19%,Total\nacme,39,7.41,46.41", None, 'may include the tax of "7.41"'),
        ("org,VAT,Total\nacme,0.00,39", "39", ""),
        ("org,VAT,Total\nacme,0%,39", "39", ""),
        ("org,Price,VAT\nacme,39,19%", "39", ""),
        ("org,Qty,Amount\nacme,3,117", None, 'for the quantity "3"'),
        ("org,Qty,Amount\nacme,1,39", "39", ""),
        ("org,addons,Total\nmore,,37.40", None, "its row has others than the cluster"),
        ("org,addons,Total\nmore,turbo-x1,37.40", "28.4", ""),
        ("org,Price,labels.currency\nacme,5900,JPY", None, 'it may be in "JPY"'),
        ("org,Price,Unit\nacme,15000,HUF\nmore,1,EUR\nmaple,1,-", None, 'it may be in "HUF"'),
        ("org,Price,Notes\nacme,39,invoiced in USD", None, 'it may be in "USD"'),
        ("org,Price,Currency\nacme,39,EUR.", "39", ""),
        ("org,Price,Currency\nacme,39,Euro (€)", "39", ""),
        ("org,Price,Billed\nacme,468,Year", None, 'its period may be "Year"'),
        ("org,Price,Term\nacme,468,12 months", None, 'its period may be "12 months"'),
        ("org,Price,Notes\nacme,117,every 3 months", None, 'its period may be "every 3 months"'),
        ("org,Price,Invoicing frequency\nacme,468,Y", None, 'its period may be "Y"'),
        ("org,Price,Notice period\nacme,39,3 months", "39", ""),
        ("org,Rate\nacme,gold", None, '"Rate": the label rate.'),
        ("org,Amount\nacme,n/a\nmore,5", None, 'acme: its "Amount" on line 2 is left out: "n/a" is not a number'),
        ("org,Amount\nacme,39\nTotal,1.239", "39", ""),
    ],
)
def test_a_price_is_taken_only_if_it_is_surely_the_plans_for_a_month(site, sheet, price, said):
    entries, told = imported(site, sheet)
    assert (entries[sheet.split("\n")[1].split(",")[0]].get("price"), said in told) == (price, True), told


@pytest.mark.parametrize(
    ("title", "price"),
    [("All amounts in USD", None), ("Prices per year", None), ("In EUR", "39"), ("Annual report in PDF", "39")],
)
def test_a_title_above_the_header_can_name_the_currency_or_the_period(site, title, price):
    entries, told = imported(site, f"{title}\norg,Price\nacme,39")
    assert (entries["acme"].get("price"), "is left out" in told) == (price, price is None)


def test_none_in_the_state_of_an_address_is_no_subscription(site):
    entries, _ = imported(site, "org,State\nacme,CA\nmore,None")
    assert entries["acme"] == {"plan": "pro-pool", "labels": {"state": "CA"}}


def test_a_later_price_is_judged_in_the_same_way(site):
    entries, told = imported(
        site, "org,next.at,next.plan,next.price\nacme,2027-01-01,scale-pool,80 €\nmaple,2027-01-01,,$80"
    )
    assert entries["acme"]["next"] == {"at": "2027-01-01", "plan": "scale-pool"}
    assert entries["maple"]["next"] == {"at": "2027-01-01", "price": "80"}
    assert "acme: its next.price of 80 on line 2 is left out" in told


def test_it_says_how_it_read_each_column_and_who_has_no_row(site):
    entries, told = imported(
        site, "Organization,Namespace,State,Ends at\nAcme Inc,acme,CA,03.11.2026\nMore,more,NY,15.01.2027"
    )
    assert entries["acme"] == {
        "plan": "pro-pool",
        "endsAt": "2026-11-04T00:00:00Z",
        "labels": {"organization": "Acme Inc", "state": "CA"},
    }
    assert told.splitlines()[1:5] == [
        '  "Organization": the label organization.',
        '  "Namespace": the organization.',
        '  "State": the label state, as it has no state of a subscription.',
        '  "Ends at": endsAt, with the day first.',
    ]
    assert [line for line in told.splitlines() if "no row" in line] == [
        "warning: maple: the spreadsheet has no row for it."
    ]
    assert imported(site, "org,endsAt\nacme,03/11/2026\nmore,01/15/2027")[0]["acme"]["endsAt"].startswith("2026-03-12")


def test_the_separator_is_the_headers_whatever_the_rows_hold(site):
    rows = "".join(f"1 Main St, Springfield, IL;{name}\n" for name in ("acme", "more", "maple"))
    entries, _ = imported(site, f"Address;org\n{rows}\nExported on March 3, 2026\n")
    assert entries["acme"]["labels"] == {"address": "1 Main St, Springfield, IL"}


def test_dates_in_both_orders_settle_nothing(site):
    (site.folder / "finance.csv").write_text("org,endsAt\nacme,03/11/2026\nmore,01/15/2027\nmaple,15/01/2027")
    assert "finance.csv:2: endsAt" in site.quotactl("import", "--csv", "finance.csv").err


def test_import_and_doctor_name_the_workloads_that_kube_dc_has_stopped(tmp_path):
    site = Site(tmp_path, "").go_live().add("gone", "dev", plan_id="dev-pool", subscription="canceled")
    site.add("paid", plan_id="dev-pool", subscription="active")
    theirs, add = {f"{names.BILLING}pre-suspend-replicas": "3"}, site.cluster.add
    named = [
        add(kinds.CRON_JOB, "gone-dev", "report", suspend=True),
        add(kinds.STATEFUL_SET, "gone-dev", "db", theirs, replicas=0),
        add(kinds.DEPLOYMENT, "paid", "web", theirs, replicas=0),
    ]
    others = [
        add(kinds.DEPLOYMENT, "paid", "started", theirs, replicas=3),
        add(kinds.DEPLOYMENT, "paid", "idle", replicas=0),
        add(kinds.STATEFUL_SET, "gone", "ours", {names.SAVED_REPLICAS: "2"}, replicas=0),
    ]
    told = site.quotactl("import").err
    assert [key for key in (*named, *others) if str(key) in told] == named
    # Some of the other checks need a real API server.
    with mock.patch.object(checks, "CHECKS", [check for check in checks.CHECKS if check.name == "kube-dc-stops"]):
        details = site.quotactl("doctor").out
    assert [key for key in (*named, *others) if str(key) in details] == named[1:]

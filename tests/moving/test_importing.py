"""`import --csv` never guesses about money, and `import` names what Kube-DC has stopped."""

import pytest
import yaml

from kubedc_quota.quota import kinds, names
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
    ],
)
def test_a_price_is_taken_only_if_it_is_surely_the_plans_for_a_month(site, sheet, price, said):
    entries, told = imported(site, sheet)
    assert (entries[sheet.split("\n")[1].split(",")[0]].get("price"), said in told) == (price, True), told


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
        '  "State": the label state, as it holds no state of a subscription.',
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


def test_it_names_the_workloads_that_kube_dc_has_stopped(tmp_path):
    site = Site(tmp_path, "").add("gone", "dev", plan_id="dev-pool", subscription="canceled")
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

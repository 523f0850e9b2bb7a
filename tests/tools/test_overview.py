from tools.overview import overview

ACME = {
    "plan": "pro-pool",
    "state": "active",
    "hard": {"requests.cpu": "10300m", "requests.memory": "29056Mi", "requests.storage": "2Ti"},
    "monthlyPrice": {"amount": 1058.5, "currency": "EUR"},
}


def test_each_organization_is_a_row_and_the_fleet_a_line():
    organizations = {
        "acme": ACME,
        "free": {"plan": None, "state": "none", "hard": {}, "monthlyPrice": None},
        "odd": {"plan": None, "state": None, "hard": {"requests.cpu": "20", "requests.storage": "0"}, "held": "why"},
    }
    summary = {"revenue": {"EUR": 1058.5, "USD": 7}, "unpriced": 1}
    assert overview({"organizations": organizations, "summary": summary}) == [
        "organization  plan      state    CPU  memory  storage         price",
        "odd           -         held      20       -        0             -",
        "acme          pro-pool  active  10.3  28.4Gi      2Ti  1,058.50 EUR",
        "free          -         none       -       -        -             -",
        "",
        "3 organizations, 1 held. Monthly revenue: 1,058.50 EUR, 7.00 USD. 1 with no price.",
    ]


def test_a_large_fleet_fits_one_screen_with_its_trouble_on_top():
    organizations = {f"org-{number:04}": ACME for number in range(2000)}
    organizations["org-1500"] = {**ACME, "state": "suspended"}
    status = dict.fromkeys(organizations, "enforced") | {"org-1999": "not enforced"}
    lines = [" ".join(line.split()) for line in overview({"organizations": organizations, "status": status})]
    assert len(lines) <= 23
    assert lines[1:3] == [
        "org-1999 pro-pool active 10.3 28.4Gi 2Ti 1,058.50 EUR not enforced",
        "org-1500 pro-pool suspended 10.3 28.4Gi 2Ti 1,058.50 EUR enforced",
    ]
    assert lines[-3].startswith("... and 1,983 more")
    assert lines[-1] == "2,000 organizations, 1,999 enforced, 1 suspended."


def test_an_empty_fleet_is_one_line():
    assert overview({}) == ["", "0 organizations."]


def test_a_quota_that_is_partly_enforced_is_counted_apart():
    status = {"acme": "partly enforced (not public IPs or bucket claims), S3 user pending"}
    lines = overview({"organizations": {"acme": ACME}, "status": status})
    assert lines[1].endswith("  partly enforced")
    assert lines[-1] == "1 organization, 0 enforced, 1 partly enforced."

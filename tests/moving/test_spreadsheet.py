"""Finance's spreadsheet, as spreadsheets save it."""

import pytest

from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.errors import InvalidInputError
from kubedc_quota.moving.entries import entry_of
from kubedc_quota.moving.finance import Finance
from kubedc_quota.moving.importing import Importer
from tests.memory.world import World
from tests.support import NOW, catalogue_with, settings_with

ACME = {"plan": "pro-pool", "price": "1239.5", "labels": {"customer": "Müller"}}


def imported(tmp_path, text, encoding="utf-8"):
    (world := World("acme").deploy({"acme": "pro-pool"})).put(organization_key("acme"))
    (importer := Importer(catalogue_with(), settings_with(), NOW)).read(world)
    (file := tmp_path / "finance.csv").write_bytes(text.encode(encoding))
    tenant = importer.tenants["acme"]
    return entry_of(
        Finance(file, importer).complete(importer.describe(tenant), tenant.notes)
    ), tenant.notes + importer.notes


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("organization,plan,price,customer\nacme,pro-pool,1239.50,Müller\n", "utf-8"),
        (
            "Q1, 2026;;;\r\nOrganisation;PLAN;Price;Customer\r\n\r\nACME;Pro-Pool;1.239,50 €;Müller\r\n;;;\r\n",
            "windows-1252",
        ),
        ("Name\tprice\tlabels.customer\t\nacme\t1 239,5\tMüller\t\n", "utf-16"),
        ('sep=,\nprice,org,labels\n"EUR 1,239.50", acme ,customer=Müller', "utf-8-sig"),
    ],
)
def test_each_way_of_saving_it_gives_the_same_entry(tmp_path, text, encoding):
    assert imported(tmp_path, text, encoding) == (ACME, [])


def test_the_cluster_wins_on_a_limit_or_plan_and_that_is_listed(tmp_path):
    text = "org,plan,Requests.CPU,subscription,price,next.at,next.price\n"
    text += "acme,dev-pool,20,Canceled,49,15/01/2027,59\nTotal,,,,49\n"
    entry, notes = imported(tmp_path, text)
    assert entry == {"plan": "pro-pool"}
    assert [each.count("The cluster wins") for each in notes] == [0, 1, 1, 1, 0, 0]
    assert '"total" is no Organization' in notes[-1]


def test_every_error_comes_at_once_with_its_line(tmp_path):
    with pytest.raises(InvalidInputError) as raised:
        imported(tmp_path, "org;price;endsAt\nacme;1.239;\n\nacme;;01/02/2027\nacme;5;;x\n")
    assert [(each.line, each.field) for each in raised.value.problems] == [
        (2, "price"),
        (4, "endsAt"),
        (5, ""),
        (5, ""),
    ]
    with pytest.raises(InvalidInputError, match="no header"):
        imported(tmp_path, "acme,39\n")

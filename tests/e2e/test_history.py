"""Every writer records, with the rights that deploy/ gives it, and only a cluster's admin can delete a history."""

import csv
import io
import json
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from tests.e2e.browsing import Tenant
from tests.e2e.harness import eventually, hard_of
from tests.server.world import SUBSCRIPTION, data
from tests.support import ROOT

WRITER = ObjectKey(Kind("rbac.authorization.k8s.io/v1", "Role", "roles"), "kube-dc", "kubedc-quota-history-writer")


def run(project, *arguments, **options):
    result = project.quotactl(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def entries(project, name):
    return json.loads(project.quotactl("history", name, "-o", "json").stdout or "{}").get("entries", [])


def test_each_command_records_what_it_made_and_the_history_outlives_state_and_customer(
    project, cluster, tenant, sandbox, reader, browser, tmp_path
):
    acme, beta = tenant("acme"), tenant("beta")
    project.configure(history=True)
    project.create_stack()

    def declare(plan, **more):
        project.write_organizations({acme: {"plan": plan, "labels": {"id": "=C-1", "wave": "1"}, **more}, beta: plan})

    declare("dev-pool")
    run(project, "apply", "--yes", "--now=2026-03-01")
    declare("pro-pool")
    run(project, "apply", "--yes", "--now=2026-03-11")
    project.write_plans({"plans.pro-pool.price": 59})
    run(project, "apply", "--yes", "--now=2026-04-16")
    march = run(project, "statement", "2026-03", acme, env=reader)
    assert all(text in march for text in ("6.13 EUR", "33.19 EUR", "39.32 EUR", "id==C-1"))
    rows = list(csv.DictReader(io.StringIO(run(project, "statement", "2026-04", acme, "-o", "csv"))))
    assert [(row["amount"], row["label:id"]) for row in rows] == [("24.50", "'=C-1"), ("29.50", "'=C-1")]
    page = tmp_path / "statement.html"
    page.write_text(run(project, "statement", "2026-04", "-o", "html"))
    finance = Tenant(browser, page.as_uri())
    finance.open()
    finance.sees("108.00 EUR", "Mar 2026")
    finance.inspect("statement")

    declare("scale-pool")
    for command in ("init -q", "add .", "-c user.name=sales -c user.email=sales@example.com commit -qm Upgrade"):
        subprocess.run(["git", *command.split()], cwd=project.folder, check=True)
    project.up("--exclude", f"**::{beta}**")
    assert (entries(project, acme)[-1]["who"], entries(project, beta)[-1]["plan"]) == (
        "sales <sales@example.com>",
        "pro-pool",
    )
    sandbox.kubectl("patch", "hrq", "plan-quota", "-n", acme, "--type=merge", "-p", '{"spec":{"hard":{"pods":"999"}}}')
    run(project, "drift", "--fix")
    assert "pods  999 -> 500" in run(project, "history", acme, "--since=2026-05-01")
    sold = csv.DictReader(io.StringIO(run(project, "usage", "--selector", "wave=1", "-o", "csv")))
    assert [(row["organization"], row["price"], row["pods allowed"]) for row in sold] == [(acme, "99.00", "500")]

    project.lose_state()
    project.configure(shard="1/1")
    before = entries(project, acme)
    project.up()
    assert entries(project, acme) == before
    declare("scale-pool", subscription="canceled")
    project.up()
    sandbox.kubectl("delete", "namespace", acme)
    project.write_organizations({beta: "scale-pool"})
    project.up()
    assert entries(project, acme)[:-1] == before
    assert run(project, "statement", "2026-03", acme) == march


def test_a_months_end_with_a_late_run_and_an_adjustment(project, tenant, reader):
    acme, beta = tenant("acme"), tenant("beta")
    project.configure(history=True)
    project.create_stack()
    leaving = {
        "plan": "dev-pool",
        "subscription": "canceling",
        "endsAt": "2026-03-10",
        "labels": {"customer": "C-1042"},
    }
    staying = {"plan": "pro-pool", "addons": {"turbo-x1": 2}, "labels": {"customer": "C-1077"}}
    project.write_organizations({acme: leaving, beta: staying})
    run(project, "apply", "--yes", "--now=2026-03-01")
    early = project.quotactl("statement", "2026-03", env=reader)
    assert (early.returncode, "March 2026 is not complete" in early.stdout) == (1, True)

    run(project, "apply", "--yes", "--now=2026-04-02")
    credit = ("adjust", beta, "--month", "2026-03", "--amount", "-4.32", "--reason", "Outage of 9 March")
    assert "the deployer can also adjust" in project.quotactl(*credit, "--yes", env=reader).stderr
    unconfirmed = project.quotactl(*credit, stdin="n\n")
    assert (unconfirmed.returncode, "67.00 EUR -> 62.68 EUR" in unconfirmed.stdout) == (1, True)
    wrong = project.quotactl("adjust", beta, "--month=March", "--amount=4,32", "--reason=")
    assert [line.partition(":")[0] for line in wrong.stderr.splitlines()] == ["--amount", "--month", "--reason"]
    run(project, *credit, "--yes", "--now=2026-04-02T09:00Z")

    march = run(project, "statement", "2026-03", env=reader)
    assert all(text in march for text in ("2 x Turbo x1", "Outage of 9 March", "March 2026 is complete"))
    rows = csv.DictReader(io.StringIO(run(project, "statement", "2026-03", "--totals", "-o", "csv", env=reader)))
    assert [(row["label:customer"], row["total"], row["currency"], row["complete"]) for row in rows] == [
        ("C-1042", "6.13", "EUR", "true"),
        ("C-1077", "62.68", "EUR", "true"),
    ]
    adjustment = entries(project, beta)[-1]
    assert adjustment["who"].endswith("kubedc-quota-deployer")
    assert (adjustment["why"], adjustment["adjustment"]["amount"]) == ("Outage of 9 March", "-4.32")


def test_without_the_right_a_run_fails_last_and_the_next_makes_it_good(project, cluster, tenant, sandbox, deployer):
    acme = tenant("acme")
    project.configure(history=True)
    project.write_organizations({acme: "dev-pool"})
    project.up()

    def as_deployer(*command):
        return subprocess.run(["kubectl", f"--kubeconfig={deployer}", "-n", "kube-dc", *command], capture_output=True)

    assert b"forbidden" in as_deployer("delete", "configmap", f"quota-history.{acme}").stderr
    assert b"may write only the catalogue" in as_deployer("create", "configmap", "other").stderr
    cluster.delete(WRITER)
    try:
        eventually(lambda: as_deployer("auth", "can-i", "patch", "configmaps/quota-history.x").returncode)
        project.write_organizations({acme: "pro-pool"})
        assert "which a run needs to keep the histories" in project.up(fails=True)
    finally:
        sandbox.kubectl("apply", "-f", str(ROOT / "deploy" / "rbac.yaml"))
    assert (hard_of(cluster, acme)["requests.cpu"], len(entries(project, acme))) == ("8300m", 1)
    run(project, "apply", "--yes")
    assert [(entry["plan"], entry["foundLater"]) for entry in entries(project, acme)[1:]] == [("pro-pool", True)]


@pytest.mark.parametrize("source", ["files", "annotations"])
def test_a_bill_ends_with_the_run_that_removed_the_quota_although_it_died_before_recording(
    source, project, cluster, tenant
):
    acme = tenant("acme", annotations={})
    project.configure(history=True, **({"organizations": "cluster"} if source == "annotations" else {}))

    def subscribe(state):
        if source == "files":
            project.write_organizations({acme: {"plan": "dev-pool", "subscription": state}})
        else:
            annotate(cluster, acme, lambda _: {names.PLAN_ID: "dev-pool", names.SUBSCRIPTION: state})

    subscribe("active")
    project.up()
    subscribe("none")
    main = project.folder / "__main__.py"
    program = main.read_text()
    main.write_text(f"import os, components.execution\ncomponents.execution.verify = lambda *_: os._exit(1)\n{program}")
    project.up(fails=True)
    died_at = datetime.now(UTC)
    assert (cluster.get(hrq_key(acme)), len(entries(project, acme))) == (None, 1)

    main.write_text(program)
    run(project, "apply", "--yes", f"--now={died_at + timedelta(seconds=30):%FT%TZ}")
    [end] = entries(project, acme)[1:]
    assert (end["state"], end["foundLater"]) == ("none", True)
    assert datetime.fromisoformat(end["at"]) <= died_at


def test_under_watch_a_purchase_names_its_user_and_a_payment_its_provider(
    project, cluster, tenant, server, start_watch
):
    acme = tenant("acme", annotations={})
    project.configure(history=True)
    start_watch()
    server.start(BILLING_SYNC_SECONDS="0")  # A sync would put back the plan that Stripe has.

    def entries_from(count):
        found = eventually(lambda: entries(project, acme)[count - 1 :])
        return [(entry["plan"], entry["state"], entry["who"]) for entry in found]

    subscription = server.buy(acme, "dev-pool")
    assert entries_from(1) == [("dev-pool", "active", "an admin")]
    headers = server.keycloak.headers(acme, preferred_username="admin")
    data(server.client.put(SUBSCRIPTION, json={"planId": "pro-pool"}, headers=headers))
    assert entries_from(2) == [("pro-pool", "active", "admin")]
    server.stripe.renew(subscription, "past_due", "open")
    server.deliver(server.stripe.events[-1])
    assert entries_from(3) == [("pro-pool", "past_due", "Stripe")]

    project.up()
    project.assert_settled()
    assert len(entries(project, acme)) == 3
    month = f"{datetime.now(UTC):%Y-%m}"
    [row] = json.loads(run(project, "statement", month, acme, "--totals", "-o", "json"))["customers"]
    assert (row["billedBy"], row["total"]) == ("Stripe", None)

    # No annotation names the author of these changes. They are recorded although the history was deleted.
    cluster.delete(ObjectKey(kinds.CONFIG_MAP, "kube-dc", f"quota-history.{acme}"))
    assert project.quotactl("statement", month).returncode == 1
    for plan in ("scale-pool", "pro-pool"):
        annotate(cluster, acme, lambda _, plan=plan: {names.PLAN_ID: plan})
        eventually(lambda plan=plan: [entry["plan"] for entry in entries(project, acme)][-1:] == [plan])
    assert entries_from(2) == [("pro-pool", "past_due", "not known")]
    lost = project.quotactl("statement", month)
    assert (lost.returncode, f"The history of {acme} is incomplete" in lost.stderr) == (1, True)

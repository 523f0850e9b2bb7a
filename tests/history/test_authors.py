"""An entry names whoever made its change, or says that this is not known."""

import json
import shutil
import subprocess
from contextlib import suppress
from unittest import mock

import pytest

from kubedc_quota.errors import CannotRunError
from kubedc_quota.history import commits
from kubedc_quota.quota import kinds, names
from kubedc_quota.sources.notes import Note, noted
from tests.history.support import annotate, edit_plans, histories, up
from tests.support import NOW

DEV, PRO = "    plan: dev-pool\n", "    plan: pro-pool\n"
SUSPENDED = "    subscription: suspended\n    suspendedAt: 2026-03-01\n"


@pytest.fixture
def commit(stack, tmp_path):
    stack.settings["organizations"] = "fleet"
    (tmp_path / "fleet").mkdir()
    git(tmp_path, "init", "-q")

    def commit(author, acme=None, beta=DEV, file="a.yaml"):
        if acme:
            write(tmp_path, acme, beta, file)
        git(tmp_path, "add", ".")
        git(tmp_path, "commit", "-qm", f"By {author}", author=author)

    return commit


def write(folder, acme, beta=DEV, file="a.yaml"):
    for old in (folder / "fleet").iterdir():
        old.unlink()
    (folder / "fleet" / file).write_text(f"organizations:\n  acme:\n{acme}  beta:\n{beta}")


def git(folder, *arguments, author="ops"):
    who = ("-c", f"user.name={author}", "-c", "user.email=a@example.com")
    subprocess.run(["git", *who, *arguments], cwd=folder, check=True, capture_output=True)


def who(stack, name="acme"):
    return histories(stack)[name][-1].author.who.replace(" <a@example.com>", "")


def test_each_change_has_the_author_of_its_own_fields_or_of_its_own_plan(stack, commit, tmp_path):
    commit("ops", DEV)
    up(stack, "03-01")
    commit("sales", PRO)
    commit("support", PRO, DEV + "    hold: abuse\n")
    commit("tidier", PRO + "    # A comment\n", DEV + "    hold: abuse\n", file="b.yaml")
    up(stack, "03-02")
    assert (who(stack), who(stack, "beta")) == ("sales", "support")
    assert histories(stack)["acme"][-1].author.why.startswith("By sales (commit ")
    edit_plans(tmp_path, "price: 49", "price: 59")
    commit("product")
    edit_plans(tmp_path, "price: 99", "price: 109")
    commit("another")
    up(stack, "03-03")
    assert who(stack) == "product"


def test_a_payment_that_only_deletes_lines_and_a_revert_are_their_own_commits(stack, commit, tmp_path):
    commit("ops", DEV + SUSPENDED)
    up(stack, "03-01")
    commit("finance", DEV)
    up(stack, "03-02")
    assert who(stack) == "finance"
    git(tmp_path, "revert", "--no-edit", "HEAD", author="auditor")
    up(stack, "03-03")
    assert who(stack) == "auditor"


def test_two_commits_that_one_run_deploys_are_both_named(stack, commit):
    commit("ops", DEV + SUSPENDED)
    up(stack, "03-01")
    commit("sales", PRO + SUSPENDED)
    commit("finance", PRO)
    up(stack, "03-02")
    assert who(stack) == "sales and finance"


def test_an_uncommitted_edit_and_a_shallow_clone_name_nobody(stack, commit, tmp_path, tmp_path_factory):
    commit("ops", DEV)
    up(stack, "03-01")
    commit("support", DEV, PRO)
    write(tmp_path, PRO, PRO)
    up(stack, "03-02")
    assert (who(stack), who(stack, "beta")) == ("not known", "support")
    commit("sales", "    plan: scale-pool\n", PRO)
    edit_plans(tmp_path, "price: 19", "price: 20")
    commit("product")
    git(tmp_path, "clone", "--depth=1", tmp_path.as_uri(), str(clone := tmp_path_factory.mktemp("clone")))
    shutil.rmtree(tmp_path / ".git")
    shutil.move(clone / ".git", tmp_path)
    up(stack, "03-03")
    assert who(stack) == "not known"


def test_a_move_that_falls_due_also_names_who_scheduled_it(stack, commit):
    commit("ops", DEV)
    up(stack, "03-01")
    commit("sales", DEV + "    next: {at: 2026-03-11, plan: pro-pool}\n")
    up(stack, "03-02")
    commit("tidier", PRO)
    up(stack, "03-21")
    last = histories(stack)["acme"][-1]
    assert (who(stack), last.at.day, last.applied_at.day) == ("the clock, as scheduled by sales", 11, 21)


def test_an_annotation_that_nobody_signed_is_not_put_down_to_the_deployer(stack):
    annotate(stack, plan_id="dev-pool", subscription="active", next=json.dumps({"at": "2026-03-11", "price": 9}))
    up(stack, "03-01")
    up(stack, "03-12")
    assert histories(stack)["acme"][-1].author[1:] == (
        "the clock",
        "Due at 2026-03-11T00:00:00Z. Who scheduled it is not known",
    )
    annotate(stack, plan_id="pro-pool")
    up(stack, "03-13")
    assert who(stack) == "not known"


def test_the_servers_note_explains_only_its_own_change(stack):
    annotate(stack, plan_id="dev-pool", subscription="active")
    up(stack, "03-01")
    changes = {names.PLAN_ID: "pro-pool", names.SUBSCRIPTION: "active"}
    stack.cluster.add(kinds.ORGANIZATION, "acme", "acme", noted({}, changes, Note("console", "admin", "Chose"), NOW))
    up(stack, "03-02")
    for day, plan in (("03-03", "scale-pool"), ("03-04", "pro-pool")):
        annotate(stack, plan_id=plan)
        up(stack, day)
    assert [entry.author.who for entry in histories(stack)["acme"]] == ["not known", "admin", "not known", "not known"]


def test_a_customers_purchase_does_not_make_them_the_scheduler_of_an_earlier_move(stack):
    annotate(stack, plan_id="dev-pool", subscription="past_due", next=json.dumps({"at": "2026-03-11", "price": 9}))
    up(stack, "03-01")
    changes = {names.PLAN_ID: "dev-pool", names.SUBSCRIPTION: "active"}
    stack.cluster.add(kinds.ORGANIZATION, "acme", "acme", noted({}, changes, Note("console", "admin", "Paid"), NOW))
    up(stack, "03-02")
    up(stack, "03-12")
    assert [entry.author.who for entry in histories(stack)["acme"]] == ["not known", "admin", "the clock"]


def test_a_new_customer_is_not_put_down_to_whoever_removed_an_earlier_entry_of_that_name(stack, commit, tmp_path):
    commit("ops", DEV + "    price: 5\n")
    (tmp_path / "fleet" / "a.yaml").write_text(f"organizations:\n  beta:\n{DEV}")
    commit("tidier")
    commit("sales", PRO)
    up(stack, "03-01")
    assert who(stack) == "sales"


@pytest.mark.parametrize("is_repository", [True, False])
def test_git_runs_a_fixed_number_of_times_however_many_organizations_have_a_file(tmp_path, monkeypatch, is_repository):
    (fleet := tmp_path / "fleet").mkdir()
    for number in range(300):
        (fleet / f"org{number}.yaml").write_text(f"organizations:\n  org{number}:\n{DEV}")
    if is_repository:
        for command in (("init", "-q"), ("add", "."), ("commit", "-qm", "Begin")):
            git(tmp_path, *command)
    counting_git = mock.Mock(wraps=commits.git)
    monkeypatch.setattr(commits, "git", counting_git)

    log, authors = commits.Commits([fleet]), []
    for number in range(3):
        with suppress(CannotRunError):
            authors.append(log.last_to_change([("organizations", f"org{number}")], lambda *_: True).who)

    assert authors == (["ops <a@example.com>"] * 3 if is_repository else [])
    assert counting_git.call_count == (4 if is_repository else 1)

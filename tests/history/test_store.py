import json
from datetime import timedelta

import pytest

from kubedc_quota.cluster.client import ClusterError, ConflictError
from kubedc_quota.history.entries import Author, Entry, Source
from kubedc_quota.history.store import Basis, Store
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey
from tests.memory.world import World
from tests.support import NOW, ROOT, settings_with

HEAD = ObjectKey(kinds.CONFIG_MAP, "kube-dc", "quota-history.acme")
TERMS = {"plan": "dev-pool", "state": "active", "price": "19.00 EUR"}


def append(store, number, head=None):
    changes = {"pods": (str(number), str(number + 1))}
    entry = Entry(NOW + timedelta(hours=number), Author(Source.COMMIT, "ops", "More pods"), TERMS, changes, {"a": "b"})
    store.append("acme", head or store.head("acme"), [entry], TERMS, Basis())


def filled(count):
    world = World()
    store = Store(world, settings_with())
    for number in range(count):
        append(store, number)
    return world, store


def read(store):
    warnings = []
    entries = [entry for _, found in store.histories(warnings.append) for entry in found if entry.changes]
    return [int(entry.changes["pods"][0]) for entry in entries], warnings


def test_no_entry_is_dropped_and_a_head_stays_small():
    _, store = filled(105)
    assert (read(store), len(store.head("acme").entries)) == ((list(range(105)), []), 5)


def test_a_writer_that_was_overtaken_adds_nothing():
    _, store = filled(20)
    stale = store.head("acme")
    append(store, 20)
    with pytest.raises(ConflictError):
        append(store, 20, stale)
    assert read(store) == (list(range(21)), [])


def test_a_page_that_is_gone_is_named():
    world, store = filled(25)
    page = HEAD._replace(name=store.head("acme").previous)
    world.delete(page)
    assert read(store) == (
        [20, 21, 22, 23, 24],
        [f"The history of acme is incomplete: {page} is missing. Restore it from a backup."],
    )


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"data": {"entries.jsonl": "{"}}, "has been edited"),
        ({"metadata": {"labels": {f"{names.BILLING}history-format": "2"}}}, 'has the format "2"'),
    ],
)
def test_a_head_that_cannot_be_read_is_named(edit, cause):
    world, store = filled(1)
    world.put(HEAD, **edit)
    assert cause in read(store)[1][0]


def test_the_pages_before_one_that_is_gone_are_still_read():
    world, store = filled(45)
    world.delete(HEAD._replace(name=store.head("acme").previous))
    numbers, warnings = read(store)
    assert (numbers, len(warnings)) == ([*range(20), *range(40, 45)], 1)


def test_the_pages_of_a_deleted_head_are_read_and_the_gap_stays_after_later_entries():
    world, store = filled(25)
    world.delete(HEAD)
    append(store, 25)
    assert read(store) == (
        [*range(20), 25],
        [f"The history of acme is incomplete: {HEAD} was deleted. Restore it from a backup."],
    )


def test_a_page_that_a_killed_writer_sealed_is_not_read_twice():
    world, store = filled(20)
    world.refuses = HEAD.__eq__
    with pytest.raises(ClusterError):
        append(store, 20)
    assert read(store) == (list(range(20)), [])


@pytest.mark.parametrize(
    "edit",
    [lambda text: text.replace("19.00", "1.90"), lambda text: text.partition("\n")[2], lambda text: "{\n" + text],
)
def test_any_edit_of_the_entries_is_named(edit):
    world, store = filled(3)
    world.put(HEAD, data={"entries.jsonl": edit(world.at(HEAD, "data", "entries.jsonl"))})
    assert "has been edited" in read(store)[1][0]


def test_format_1_opens_whole_and_goes_on():
    world = World()
    store = Store(world, settings_with())
    for manifest in json.loads((ROOT / "tests" / "history" / "format-1.json").read_text()):
        world.put(ObjectKey.of(manifest), **manifest)
    append(store, 22)
    assert read(store) == (list(range(23)), [])
    first = next(store.histories(pytest.fail))[1][0]
    assert (first.at, first.author.who, str(first.price), first.labels) == (NOW, "ops", "19.00 EUR", {"a": "b"})

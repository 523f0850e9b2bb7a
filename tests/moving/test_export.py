"""`export`, and the warning that it clears."""

import json
import random

import pytest

from kubedc_quota.cluster.subscriptions import organization_key
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import parse_time
from kubedc_quota.quota.manifests import organization_manifests, project_quota_key
from kubedc_quota.run.fleet import load_fleet
from kubedc_quota.sources.stack import stack_from_project
from tests.moving.support import Site

PLANS = ("dev-pool", "pro-pool", "scale-pool")
DATES = ("2026-02-20", "2026-03-08T09:30:00Z", "2026-03-20", "2026-05-01")
RUN_TIMES = (names.CHANGED_AT, names.CREATED_AT)
ACTIVE = {"plan_id": "dev-pool", "subscription": "active"}


def any_entry(rng):
    terms = {
        "addons": lambda: {"turbo-x2": rng.randrange(3), "turbo-x1": rng.randrange(2)},
        "price": lambda: rng.choice(["0", "39.00", "12.345", "1e2"]),
        "overrides": lambda: dict(
            rng.sample(
                [
                    ("requests.cpu", "20"),
                    ("requests.storage", "unlimited"),
                    ("objectStorage", "1500Mi"),
                    ("limitRange", {"maxPVCStorage": "3Ti"}),
                ],
                2,
            )
        ),
    }
    later = {field: rng.choice([None, make()]) for field, make in rng.sample(sorted(terms.items()), 2)}
    fields = terms | {
        "subscription": lambda: rng.choice(["trialing", "canceling", "past_due", "suspended", "canceled", "none"]),
        "suspendedAt": lambda: rng.choice(DATES[:2]),
        "endsAt": lambda: rng.choice(DATES),
        "next": lambda: {"at": rng.choice(DATES), **later, **rng.choice([{}, {"plan": rng.choice(PLANS)}])},
        "grants": lambda: [{"cpu": "2", "until": rng.choice(DATES), "reason": "Müller"}, {"objectStorage": 5}],
        "projects": lambda: {"dev": {"pods": rng.randrange(1, 9), "requests.memory": "2048Mi"}},
        "labels": lambda: {"customer": rng.choice(["007", 'Łódź "AG"', "null"]), "cost centre": "1.10"},
    }
    entry = {"plan": rng.choice(PLANS), **{field: make() for field, make in fields.items() if rng.random() < 0.5}}
    return entry | ({"hold": "abuse"} if rng.random() < 0.1 else {})


def what_is_in_force(site):
    """Without the times at which a run wrote, and the objects in which the runs keep their notes."""
    return {
        str(key): (
            {part: found.get(part) for part in ("spec", "data")},
            # A project quota that has passed to the tenant keeps the label of the plan that it had then.
            None if key.name == names.PROJECT_QUOTA else found["metadata"].get("labels"),
            {note: text for note, text in found["metadata"].get("annotations", {}).items() if note not in RUN_TIMES},
        )
        for key, found in site.cluster.objects.items()
        if key.kind != kinds.ORGANIZATION and key.namespace != "kube-dc"
    }


@pytest.mark.parametrize("seed", [3, 4])
def test_for_any_fleet_export_and_the_switch_leave_every_object_and_statement_as_they_were(tmp_path, seed):
    def month(folder, *, switches):
        rng = random.Random(seed)
        fleet = {f"o{number}": any_entry(rng) for number in range(14)}
        site = Site(folder, fleet, maxDisruptions="100%")
        for name in fleet:
            stale = {"plan_id": "pro-pool", "subscription": "suspended", "suspended_at": "2026-01-01", "price": "1"}
            site.add(name, "dev", labels=rng.choice([None, {"app": "x"}]), **rng.choice([{}, stale]))
            site.stack.add_deployment(f"{name}-dev", "web", 2)
        site.up("03-01")
        site.up("03-10")
        if switches:
            assert site.quotactl("export").code == 0
            assert site.quotactl("export").out.endswith("0 Organizations to annotate.\n")
            assert "annotated" not in site.quotactl("drift").err
            site.go_live()
        seen = []
        for day in ("03-11", "04-02"):
            site.up(day)
            site.cluster.settle()
            seen.append(what_is_in_force(site))
        assert site.quotactl("drift").code == 0
        history = json.loads(site.quotactl("history", "-o", "json").out)["entries"]
        changes = [(entry["organization"], entry["at"], entry["changes"], entry["labels"]) for entry in history]
        return *seen, changes, json.loads(site.quotactl("statement", "2026-03", "-o", "json").out)

    with_files, switched = month(tmp_path / "stays", switches=False), month(tmp_path / "switches", switches=True)
    for expected, found in zip(with_files, switched, strict=True):
        assert found == expected
    assert with_files[-1]["totals"]


def test_any_entry_gives_the_same_objects_price_and_labels_from_its_annotations_on_any_day(tmp_path):
    rng = random.Random(27)
    fleet = {f"o{number}": any_entry(rng) | {"projects": None} for number in range(150)}
    site = Site(tmp_path, fleet)
    for name in fleet:
        site.cluster.put(organization_key(name))
    assert site.quotactl("export").code == 0

    def on_each_day():
        stack = stack_from_project("prod", tmp_path)
        fleets = (load_fleet(stack, parse_time(day), site.cluster) for day in DATES)
        return [
            (organization_manifests(found, stack.settings), found.price, found.organization.labels, found.grace_ends)
            for fleet in fleets
            for found in fleet.entitlements.values()
        ]

    with_files = on_each_day()
    site.go_live()
    assert [found for found, expected in zip(on_each_day(), with_files, strict=True) if found != expected] == []
    assert len(with_files) == 600


def test_it_names_what_it_cannot_write_and_leaves_alone_what_a_provider_sets(tmp_path):
    fleet = {
        "billed": {"plan": "pro-pool", "labels": {"customer": "C-1"}},
        "bare": {"plan": "dev-pool"},
        "left": {"plan": "dev-pool", "subscription": "canceled"},
        "wordy": {"plan": "dev-pool", "labels": {"note": "x" * 20_000}},
        "early": {"plan": "dev-pool", "projects": {"dev": {"pods": 5}}},
    }
    site = Site(tmp_path, fleet).add("billed", stripe_subscription_id="sub_1", plan_name="Dev", **ACTIVE)
    site.add("wordy").add("early", "dev").add("stranger", **ACTIVE).add("unsubscribed")
    assert (site.quotactl("export", answer="n\n").code, site.cluster.writes) == (1, [])
    said = site.quotactl("export", "-o", "json")
    assert (said.code, json.loads(said.out)["annotated"]) == (1, ["billed", "early"])
    assert {gap["organization"]: gap["reason"][:36] for gap in json.loads(said.out)["gaps"]} == {
        "bare": "it has no Organization to annotate. ",
        "billed": "a payment provider sets its plan, an",
        "wordy": "its labels cannot be an annotation: ",
        "stranger": "no file lists it, and its annotation",
        "early": f"{project_quota_key('early-dev')} is not as"[:36],
    }
    assert site.annotations("billed") == {
        "plan-id": "dev-pool",
        "plan-name": "Dev",
        "subscription": "active",
        "stripe-subscription-id": "sub_1",
        "labels": '{"customer":"C-1"}',
    }


def test_annotations_that_differ_from_the_files_are_named_until_export_clears_them(tmp_path):
    site = Site(tmp_path, {name: {"plan": "dev-pool"} for name in ("lapsed", "other", "same")})
    site.add("lapsed", plan_id="dev-pool", subscription="canceled").add("same", **ACTIVE)
    site.add("other", plan_id="pro-pool", subscription="active")
    assert (
        "lapsed (annotated dev-pool, canceled; listed dev-pool, active), "
        "other (annotated pro-pool, active; listed dev-pool, active): the files count."
    ) in site.up().log
    site.quotactl("export")
    assert "annotated" not in site.up().log


@pytest.mark.parametrize("text", ["{oops", "[]", '{"a":{}}', '{"a":null}', '{"a":"\\ud800"}'])
def test_labels_that_cannot_be_read_hold_up_no_quota(tmp_path, text):
    site = Site(tmp_path, "").go_live().add("a").annotate("a", labels=text, **ACTIVE)
    assert (names.LABELS in site.up().log, site.stack.hard("a")["requests.cpu"]) == (True, "4300m")

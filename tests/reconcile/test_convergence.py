"""Any history of changes, hand edits and half-done runs ends right after one more pass."""

import copy
import itertools

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.reconcile.result import Action
from kubedc_quota.run import planner
from kubedc_quota.run.mode import Mode
from kubedc_quota.testing.cluster import nested
from tests.memory.world import World
from tests.reconcile.expected import BILLING, PAYING, RANGES, expected_limits, found_limits, keys_of, limit_range
from tests.reports.support import quantities

# One name is the start of the other.
ORGANIZATIONS = ("acme", "acme-corp")
NAMES = st.sampled_from(ORGANIZATIONS)
STATES = st.sampled_from(["canceled", "active", "suspended", "none", "canceled", *PAYING])
ENTRIES = st.tuples(st.sampled_from(sorted(RANGES)), STATES, st.integers(0, 1), st.sampled_from([None, "5", "7"]))
EDITS = [
    ("hrq", "spec hard pods", "9999"),
    ("hrq", "spec hard requests.cpu", "1m"),
    ("hrq", "spec hard requests.cpu", None),
    ("hrq", "spec hard secrets", "3"),
    ("hrq", "spec hard count/deployments.apps", "5"),
    ("hrq", "spec hard", None),
    ("hrq", f"metadata labels {BILLING}plan-id", "scale-pool"),
    ("hrq", f"metadata labels {BILLING}plan-id", None),
    ("hrq", f"metadata labels {BILLING}subscription", "canceled"),
    ("hrq", f"metadata annotations {BILLING}addons", "[{"),
    ("range", "spec limits", limit_range("dev-pool")[:1]),
    ("range", "spec limits", [{"type": "Pod", "min": {"cpu": "1"}}, *limit_range("pro-pool")]),
    ("ips", "data limit", "50"),
    ("ips", "data more", "1"),
    ("s3", "spec quotas maxSize", "1Pi"),
    ("s3", "spec quotas", None),
    ("project", "spec hard pods", "500"),
    ("project", "spec hard secrets", "1"),
]
# The field that stops each, its value when stopped, and values that a tenant may give it.
SWITCHES = {
    "web": (kinds.DEPLOYMENT, "replicas", 0, [3, 0, 5]),
    "db": (kinds.STATEFUL_SET, "replicas", 0, [2, 0, 4]),
    "report": (kinds.CRON_JOB, "suspend", True, [False, True, False]),
    "vm": (kinds.VIRTUAL_MACHINE, "runStrategy", "Halted", ["Always", "Halted", "Manual"]),
}
DELETES_VOLUMES = {"replicas": 3, "persistentVolumeClaimRetentionPolicy": {"whenScaled": "Delete"}}


class History(RuleBasedStateMachine):
    @initialize(entries=st.tuples(ENTRIES, ENTRIES), live=st.booleans(), deployed=st.booleans())
    def begin(self, entries, live, deployed):
        self.world = World(
            *(namespace for name in ORGANIZATIONS for namespace in (name, f"{name}-dev {name}")), "stranger"
        )
        self.live, self.entries, self.chosen, self.users = live, {}, {}, set()
        for name, entry in zip(ORGANIZATIONS, entries, strict=True):
            self.change(name, entry)
            self.world.put(
                self.world.add(kinds.STATEFUL_SET, name, "fragile", **DELETES_VOLUMES), status={"replicas": 3}
            )
        for name, (app, (kind, field, _, values)) in itertools.product(ORGANIZATIONS, SWITCHES.items()):
            self.chosen[name, self.world.add(kind, f"{name}-dev", app, **{field: values[0]})] = values[0]
        self.stranger = self.world.add(kinds.DEPLOYMENT, "stranger", "web", replicas=3)
        if deployed:
            self.whole_run()

    @rule(name=NAMES, entry=ENTRIES)
    def change(self, name, entry):
        self.entries[name] = (*entry[:3], None if self.live else entry[3])  # Annotations name no project quota.
        self.world.add(kinds.ORGANIZATION, name, name, {BILLING + "subscription": entry[1]})

    @rule(name=NAMES, edits=st.lists(st.sampled_from(EDITS), min_size=1, max_size=3))
    def edit(self, name, edits):
        for which, path, value in edits:
            if (key := keys_of(name)[which]) in self.world.objects:
                self.world.put(key, **nested(path.split(), copy.deepcopy(value)))

    @rule(name=NAMES, which=st.sampled_from(sorted(keys_of(""))))
    def delete(self, name, which):
        self.world.delete(keys_of(name)[which], manager="kubectl")
        self.users.discard(keys_of(name)[which])

    @rule(name=NAMES)
    def add_objects(self, name):
        self.world.put(ObjectKey(kinds.RESOURCE_QUOTA, name, "theirs"), spec={"hard": {"pods": "1"}})
        self.world.put(ObjectKey(kinds.HRQ, f"{name}-dev", "theirs"), spec={"hard": {"pods": "1"}})

    @rule(name=NAMES, app=st.sampled_from(sorted(SWITCHES)), choice=st.integers(0, 2))
    def scale(self, name, app, choice):
        kind, field, _, values = SWITCHES[app]
        key = ObjectKey(kind, f"{name}-dev", app)
        self.world.put(key, spec={field: values[choice]})
        if not self.is_stopped(key):  # What a stop has saved stands.
            self.chosen[name, key] = values[choice]

    @rule(namespaces=st.sets(st.sampled_from(["acme", "acme-dev", "acme-corp", "acme-corp-dev"])))
    def hnc_catches_up_in(self, namespaces):
        self.world.settle(sorted(namespaces))

    @rule(writes=st.integers(0, 12))
    def killed_run(self, writes):
        self.run(itertools.chain([False] * writes, itertools.repeat(True)))

    @rule(refused=st.lists(st.booleans(), min_size=2, max_size=7))
    def run_with_failed_writes(self, refused):
        self.run(itertools.cycle(refused))

    @rule()
    def whole_run(self):
        assert self.run(itertools.repeat(False)) == []
        for name, entry in self.entries.items():
            assert found_limits(self.world, name) == expected_limits(*entry)
        for (name, key), chosen in self.chosen.items():
            _, field, stopped, _ = SWITCHES[key.name]
            state, value = self.entries[name][1], self.world.at(key, "spec", field)
            if state == "canceled":
                assert value == stopped or self.world.at(key, "metadata", "annotations", BILLING + "stopped-again")
            elif state != "suspended":
                assert (value, self.world.at(key, "metadata", "annotations")) == (chosen, {})
                assert "kubedc-quota" not in str(self.world.get(key))
        assert [change for result in self.plan() for change in result.changes] == []

    @rule(name=NAMES)
    def the_other_organization_makes_no_difference(self, name):
        run = self.plan()
        (other,) = set(ORGANIZATIONS) - {name}
        everything = self.world.objects
        self.world.objects = {
            key: manifest
            for key, manifest in everything.items()
            if not {other, f"{other}-dev"} & {key.namespace, key.name}
        }
        alone = planner.plan(run.fleet, self.world, Mode.REPORT, {name}).results[name]
        self.world.objects = everything
        for part in ("changes", "obstacles", "status", "warnings", "objects"):
            assert getattr(alone, part) == getattr(run.results[name], part)

    @invariant()
    def no_volume_key_or_stranger_is_touched(self):
        assert self.users <= self.world.objects.keys()
        assert not [key for key in self.world.writes if key.name in ("fragile", "theirs") or key == self.stranger]

    def is_stopped(self, key):
        return any("/saved-" in annotation for annotation in self.world.at(key, "metadata", "annotations") or ())

    def plan(self):
        organizations = {
            name: {
                "plan": plan,
                "subscription": state,
                "addons": {"turbo-x1": turbos},
                "projects": {"dev": quantities({"pods": pods})} if pods else {},
            }
            for name, (plan, state, turbos, pods) in self.entries.items()
        }
        return self.world.plan(organizations, live=self.live)

    def run(self, refusals):
        run, world = self.plan(), self.world
        for name, (_, state, _, _) in self.entries.items():
            result = run.results[name]
            assert (result.obstacles, result.left_alone) == ([], "")
            assert state == "canceled" or not result.doing(Action.STOP)
            assert state == "none" or {change.key.name for change in result.doing(Action.REMOVE)} <= {"project-quota"}
        scaled = {item: world.at(item[1], "spec", "replicas") for item in self.chosen}
        world.refuses = lambda _: next(refusals)
        failures = world.carry_out(run)
        for item, replicas in scaled.items():
            # A count that the tenant set above the saved one stays once the saved one is gone.
            if replicas and not self.is_stopped(item[1]):
                self.chosen[item] = max(self.chosen[item], replicas)
        self.users |= {key for key in world.objects if key.kind == kinds.S3_USER}
        return failures

    def teardown(self):
        if hasattr(self, "stranger"):
            self.whole_run()
            self.world.settle()
            expected = {"none": "unlimited", "suspended": "enforced", "canceled": "enforced"}
            assert {result.name: result.status.enforcement for result in self.plan().organizations} == {
                name: expected.get(entry[1], "partly-enforced") for name, entry in self.entries.items()
            }


def test_any_history_ends_right_after_one_more_pass(monkeypatch):
    # With threads, which writes a killed run gets done would not follow from the seed.
    for module in ("run.writes", "run.remembering", "cluster.inventory", "cluster.footprints"):
        monkeypatch.setattr(f"kubedc_quota.{module}.concurrently", lambda work, items: list(map(work, items)))
    run_state_machine_as_test(History, settings=settings(max_examples=120, stateful_step_count=20))

"""The steps that Hypothesis chooses from."""

import re
import sys
import time
import traceback
from functools import partial

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from kubedc_quota.quota import kinds
from tests.simulation.runtime import simulated
from tests.simulation.world import NAMES, World, keys_of
from tests.simulation.writers import AROUND_THE_WRITES, AT_A_WRITE, Interruption, fail, kill

STEPS = 8

ORGANIZATIONS = st.sampled_from(NAMES)
SOURCES = st.sampled_from(["annotations", "annotations", "annotations", "all live", "files"])
STARTS = st.sampled_from([("active", "canceled"), ("canceled", "trialing"), ("suspended", "none")])
BRAKES = st.sampled_from([{}, {}, {"maxDisruptions": 1}])
"""The default brake allows more disruptions than there are organizations, so only the last choice ever blocks."""
CHANGES = [
    {"state": "active"},
    {"state": "canceled"},
    {"plan": "large"},
    {"state": "active", "plan": "large"},
    {"state": "suspended"},
    {"state": "none"},
    {"state": "trialing"},
    {"state": "past_due"},
    {"state": "canceling"},
    {"plan": "small"},
    {"turbos": 1},
    {"turbos": 0},
]
HAND_EDITS = [
    ("hrq", "spec hard pods", "9999"),
    ("hrq", "spec hard requests.cpu", None),
    ("hrq", "spec hard secrets", "3"),
    ("hrq", "spec hard count/deployments.apps", "0"),
    ("hrq", "spec hard", None),
    ("hrq", "metadata labels billing.kube-dc.com/subscription", "canceled"),
    ("hrq", "metadata labels billing.kube-dc.com/plan-id", None),
    ("range", "spec limits", [{"type": "Container", "max": {"cpu": "64"}}]),
    ("ips", "data limit", "50"),
    ("ips", "data more", "1"),
    ("s3", "spec quotas maxSize", "1Pi"),
    ("s3", "spec quotas maxObjects", 7),
    ("s3", "spec quotas", None),
]
OBJECTS = st.sampled_from(["hrq", "range", "s3", "ips"])
WRITERS = st.sampled_from(["up", "watch"])
RUNS = st.sampled_from(
    ["up", "killed up", "watch", "lagging watch", "killed watch", "killed lagging watch", "busy watch"]
)
THEN = st.sampled_from(["killed", "up", "nothing"])
LAGS = {
    "nothing": (),
    "organizations": (kinds.ORGANIZATION,),
    "objects": (kinds.HRQ, kinds.LIMIT_RANGE, kinds.S3_USER, kinds.CONFIG_MAP, kinds.DEPLOYMENT),
}

_NEWS = [*CHANGES, "the clock", "the catalogue"]
NEWS = st.sampled_from(_NEWS)
"""What can change an organization's limits."""
WATCH_THEN = st.sampled_from(["nothing", "nothing", None, "organizations", "objects"])
"""The key of LAGS for the turns that `watch` then takes, or None if it takes no turn."""
MOMENTS = st.sampled_from([*AROUND_THE_WRITES, *AT_A_WRITE, "planned", "before any", "after any"])
RACES = st.lists(st.tuples(MOMENTS, st.sampled_from([*_NEWS, "scaling"]), WATCH_THEN), min_size=1, max_size=2)


class Simulation(RuleBasedStateMachine):
    world = None

    @initialize(
        source=SOURCES,
        states=STARTS,
        history=st.sampled_from([True, True, True, False]),
        brake=BRAKES,
        start=st.sampled_from(["up", "watch", "new"]),
    )
    def begin(self, source, states, history, brake, start):
        """With `watch`, the objects are there and the state does not have them."""
        self.world = (World if start == "new" else World.deployed)(source, states, history=history, **brake)
        if start == "watch":
            self.world.lose_state()

    @rule(name=ORGANIZATIONS, news=NEWS, watch_lags_in=WATCH_THEN)
    def news(self, name, news, watch_lags_in):
        self._happen(name, news, watch_lags_in)

    @rule(name=ORGANIZATIONS, edits=st.lists(st.sampled_from(HAND_EDITS), max_size=2), deleted=st.none() | OBJECTS)
    def edit_by_hand(self, name, edits, deleted):
        for edit in edits:
            self.world.edit(name, *edit)
        if deleted:
            self.world.delete(name, deleted)

    @rule(name=ORGANIZATIONS, replicas=st.sampled_from([5, 0, 2]), sets_keys=st.booleans())
    def tenant(self, name, replicas, sets_keys):
        self.world.scale(name, replicas)
        if sets_keys:
            self.world.set_s3_keys(name)

    @rule(name=ORGANIZATIONS, gives_notice=st.booleans(), days=st.sampled_from([10, 30]), writer=WRITERS)
    def late_run(self, name, gives_notice, days, writer):
        """No writer runs for that many days, during which a term and a month may end."""
        run = self.world.up if writer == "up" else self.world.let_watch_work
        if gives_notice:
            self.world.change(name, state="canceling")
            run()
        self.world.wait(hours=24 * days)
        run()

    @rule(name=ORGANIZATIONS, changes=st.lists(st.sampled_from(CHANGES), min_size=1, max_size=2), then=THEN)
    def waves(self, name, changes, then):
        """`watch` writes each change, and has no time to record it."""
        for change in changes:
            self.world.change(name, **change)
            self.world.let_watch_work(records=False)
            self.world.wait(hours=20)
            if then == "killed":
                self.world.kill_watch()
        if then == "up":
            self.world.up()

    @rule(name=ORGANIZATIONS, turns=st.lists(st.tuples(st.sampled_from(CHANGES), RUNS), min_size=2, max_size=4))
    def relay(self, name, turns):
        """The writers take turns with one organization, and each may leave its change for the next one to record."""
        for change, run in turns:
            self.world.change(name, **change)
            if run == "up":
                self.world.up()
            elif run == "killed up":
                self.world.up(Interruption("before verify", name, kill))
            else:
                self.world.let_watch_work(deaf_to=LAGS["objects"] if "lagging" in run else (), records=run == "watch")
                if "killed" in run:
                    self.world.kill_watch()
            self.world.wait(hours=5)

    @rule(name=ORGANIZATIONS, months_ago=st.sampled_from([0, 1]), euros=st.sampled_from([-5, 7]))
    def adjust(self, name, months_ago, euros):
        self.world.adjust(name, months_ago, euros)

    @rule(lost=st.sampled_from(["state", "watch"]))
    def lose(self, lost):
        if lost == "state":
            self.world.lose_state()
        else:
            self.world.kill_watch()

    @rule(
        name=ORGANIZATIONS, first=st.none() | NEWS, races=RACES, failing_reads=st.sampled_from([0, 0, 0, 0, 1, 2, 20])
    )
    def up_in_a_race(self, name, first, races, failing_reads):
        """The reads fail from the first race on."""
        self._happen(name, first, None)
        outage = Interruption(races[0][0], name, partial(self.world.fail_reads, failing_reads))
        self.world.up(*(self._race(name, *race) for race in races), outage)

    @rule(
        name=ORGANIZATIONS,
        first=NEWS,
        moment=MOMENTS,
        trouble=st.sampled_from(["killed", "killed with no checkpoint", "error"]) | OBJECTS,
    )
    def up_in_trouble(self, name, first, moment, trouble):
        """If `trouble` names an object, a policy denies the writes to that object."""
        self._happen(name, first, None)
        interruptions = self._trouble(name, moment, trouble)
        self.world.up(*interruptions, keeps_state=trouble != "killed with no checkpoint")
        self.world.server.refuses = lambda _: False

    @rule(
        name=ORGANIZATIONS,
        first=NEWS,
        moment=st.sampled_from(AT_A_WRITE),
        trouble=st.sampled_from(["killed", "error", "hrq", *CHANGES]),
        then_up=st.booleans(),
    )
    def watch_in_trouble(self, name, first, moment, trouble, then_up):
        """If `trouble` is a change, it comes in the middle of a turn. With `then_up`, so does a whole `up`."""

        def overtake():
            if self.world.source != "files":
                self.world.change(name, **trouble)
            if then_up:
                self.world.up()

        self._happen(name, first, None)
        is_change = isinstance(trouble, dict)
        interruptions = [Interruption(moment, name, overtake)] if is_change else self._trouble(name, moment, trouble)
        self.world.let_watch_work(*interruptions)
        self.world.server.refuses = lambda _: False

    def teardown(self):
        """An undisturbed run is always green, so the writers cannot satisfy the invariants by failing every run."""
        if self.world and sys.exception() is None:
            run = self.world.up()
            if self.world.allowed_disruptions and (token := re.search(r"confirm:\w+", str(run.log.errors))):
                self.world.confirm(token[0])
                run = self.world.up()
            assert run.is_green, run.log.errors

    def _happen(self, name, news, watch_lags_in):
        if news == "the clock":
            self.world.wait(hours=100)
        elif news == "the catalogue":
            self.world.edit_catalogue(3 - self.world.edition)
        elif news == "scaling":
            self.world.scale(name, 4)
        elif news:
            self.world.change(name, **news)
        if watch_lags_in:
            self.world.let_watch_work(deaf_to=LAGS[watch_lags_in])

    def _race(self, name, moment, news, watch_lags_in):
        """A run has its own checkout, so no file changes under it."""
        source = self.world.source
        is_in_a_file = source != "all live" if news == "the catalogue" else source == "files" and news != "scaling"
        return Interruption(
            moment, name, partial(self._happen, name, "the clock" if is_in_a_file else news, watch_lags_in)
        )

    def _trouble(self, name, moment, trouble):
        if trouble in keys_of(name):
            self.world.server.refuses = keys_of(name)[trouble].__eq__
            return []
        if trouble == "error":
            return [Interruption(moment if moment in AT_A_WRITE else "before any", name, fail)]
        return [Interruption(moment, name, kill)]


def simulate(sequences, from_seed, *, shrinks=True):
    """It raises for the first sequence that breaks an invariant, with the steps as the error's notes."""
    options = settings(
        max_examples=sequences,
        stateful_step_count=STEPS,
        phases=[Phase.generate, *([Phase.shrink] if shrinks else [])],
        derandomize=False,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    with simulated():
        run_state_machine_as_test(seed(from_seed)(lambda: Simulation()), settings=options)


def run_batch(sequences, seed):
    """Returns its CPU seconds, and the failure if there is one."""
    began, failure = time.process_time(), ""
    try:
        simulate(sequences, seed)
    except Exception:
        again = f"python -m tests.simulation --sequences {sequences} --seed {seed}"
        failure = f"{traceback.format_exc()}\nTo see this again: {again}"
    return time.process_time() - began, failure

"""Two organizations, what can happen to them, and the writers. The world reports every event to the invariants."""

import json
import os
import pickle
from contextlib import contextmanager
from datetime import timedelta
from decimal import Decimal
from functools import cache

from kubedc_quota.cluster.writers import note_in, writers_key
from kubedc_quota.history.adjustments import add_adjustment
from kubedc_quota.history.entries import Adjustment, Author, Source
from kubedc_quota.history.store import Store
from kubedc_quota.quota import kinds
from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reports.statement.charges import Month, statement_of
from kubedc_quota.sources.stack import Stack
from kubedc_quota.testing.cluster import nested
from tests.simulation import model
from tests.simulation.catalogue import EDITIONS
from tests.simulation.cluster import Server
from tests.simulation.invariants import INVARIANTS, Due, Write
from tests.simulation.runtime import Runtime
from tests.simulation.writers import Up, Watch

NAMES = ("acme", "acme-corp")
"""One name is a prefix of the other, as the name of a project's namespace would be."""
SOURCES = {
    "annotations": {"organizations": "cluster", "plans": "plans.yaml"},
    "all live": {"organizations": "cluster", "plans": "cluster"},
    "files": {"organizations": "organizations.yaml", "plans": "plans.yaml"},
}
BILLING = "billing.kube-dc.com/"
CATALOGUE = ObjectKey(kinds.CONFIG_MAP, "kube-dc", "billing-plans")
TRIAL = timedelta(days=5)


@cache
def keys_of(name):
    return {
        "range": ObjectKey(kinds.LIMIT_RANGE, name, "default-resource-limits"),
        "hrq": ObjectKey(kinds.HRQ, name, "plan-quota"),
        "s3": ObjectKey(kinds.S3_USER, "rook-ceph", name),
        "ips": ObjectKey(kinds.CONFIG_MAP, name, "eip-quota"),
        "web": ObjectKey(kinds.DEPLOYMENT, f"{name}-dev", "web"),
        "db": ObjectKey(kinds.STATEFUL_SET, f"{name}-dev", "db"),
        "volume": ObjectKey(kinds.CLAIM, f"{name}-dev", "data-db-0"),
    }


class World:
    def __init__(self, source="annotations", states=("active", "active"), **settings):
        """Nothing is deployed yet. `settings` are the stack's."""
        Runtime.world = self
        self.source, self.server, self.state, self.watch = source, Server(), {}, None
        self.settings = Settings.model_validate({**SOURCES[source], "clusterId": self.server.uid, **settings})
        self.places = {key: (name, target) for name in NAMES for target, key in keys_of(name).items()}
        self.subscriptions = {name: model.Subscription("none") for name in NAMES}
        self.edition = self.edition_in_force = 1
        self.timelines = {name: [] for name in NAMES}
        """All that each organization has been due, oldest first."""
        self.revisions = dict.fromkeys(NAMES, 0)
        """Counts the changes to each organization's inputs, including those that change no limit."""
        self.replicas = dict.fromkeys(NAMES, 3)
        """How many replicas of `web` each tenant wants."""
        self.stopped = set()
        """The organizations whose `web` a writer has stopped."""
        self.edited = set()
        """The organizations whose quota someone has edited or deleted since a writer last put it right."""
        self.adjustments = []
        self.allowed_disruptions = settings.get("maxDisruptions")
        self.s3_keys, self.broken, self._at_work = {}, [], []
        self.invariants = [invariant(self) for invariant in INVARIANTS]

        for namespace in ("kube-dc", "rook-ceph"):
            self.server.add_namespace(namespace)
        for name, state in zip(NAMES, states, strict=True):
            self._add_tenant(name)
            self.change(name, state=state)
        self.edit_catalogue(1)

    @classmethod
    def deployed(cls, source="annotations", states=("active", "active"), **settings):
        """After a first `up`, which is run once for all worlds that start alike."""
        start = (source, states, repr(settings))
        if start not in Runtime.snapshots:
            world = cls(source, states, **settings)
            run = world.up()
            assert run.is_green, run.log.errors
            Runtime.snapshots[start] = pickle.dumps(world)
        Runtime.world = world = pickle.loads(Runtime.snapshots[start])
        world._write_files()
        return world

    def _add_tenant(self, name):
        self.server.add_namespace(name)
        self.server.add_namespace(project := f"{name}-dev", name)
        self.server.add(kinds.ORGANIZATION, name, name)
        self.server.add(kinds.DEPLOYMENT, project, "web", replicas=self.replicas[name])
        policy = {"whenScaled": "Delete"}
        db = self.server.add(kinds.STATEFUL_SET, project, "db", replicas=1, persistentVolumeClaimRetentionPolicy=policy)
        self.server.put(db, status={"replicas": 1})
        self.server.add(kinds.CLAIM, project, "data-db-0", resources={"requests": {"storage": "1Gi"}})

    @property
    def stack(self):
        return Stack("simulation", Runtime.folder, self.settings)

    # What customers, operators and the clock do.

    def change(self, name, **terms):
        """A purchase, a payment or a lapse. As the billing server does, it sets and clears the dates."""
        subscription = self.subscriptions[name]._replace(**terms)
        if "state" in terms:
            now = self.server.server_time().replace(microsecond=0)
            dates = {"suspended": now, "trialing": now + TRIAL, "canceling": now + TRIAL}
            subscription = subscription._replace(lapses_at=dates.get(subscription.state))
        self.subscriptions[name] = subscription
        self.revisions[name] += 1
        if self.source == "files":
            self._write_files()
        else:
            self.server.put(ObjectKey(kinds.ORGANIZATION, name, name), metadata=_annotated(subscription))
        self._note_what_is_due()

    def edit_catalogue(self, edition):
        """With live annotations, a file comes into force when `up` publishes it."""
        self.edition = edition
        self._write_files()
        if self.source == "all live":
            self.server.put(CATALOGUE, data={"plans.yaml": EDITIONS[edition]})
        if self.source != "annotations":
            self._put_in_force(edition)

    def wait(self, hours):
        self.server.seconds += hours * 3600
        self._note_what_is_due()

    def scale(self, name, replicas):
        """A tenant's tools may start what was stopped. The count that was saved then stands."""
        self.revisions[name] += 1
        if name not in self.stopped:
            self.replicas[name] = replicas
        self.server.put(keys_of(name)["web"], spec={"replicas": 1 if name in self.stopped else replicas})

    def confirm(self, token):
        """Confirms the blocked changes. From then on the brake's invariant is not checked."""
        self.settings, self.allowed_disruptions = self.settings.model_copy(update={"allow_disruptions": [token]}), None

    def edit(self, name, target, path, value):
        """An S3 user whose quota was lifted is no longer ours, and an administrator may limit it as they like."""
        self._note_edit(name, target)
        key = keys_of(name)[target]
        is_lifted = target == "s3" and not self.server.at(key, "metadata", "labels", BILLING + "plan-id")
        if key in self.server.objects and not is_lifted:
            self.server.put(key, **nested(path.split(), json.loads(json.dumps(value))))

    def delete(self, name, target):
        self._note_edit(name, target)
        self.server.delete(keys_of(name)[target], manager="kubectl")
        if target == "s3":
            self.s3_keys.pop(name, None)

    def _note_edit(self, name, target):
        if target == "hrq":
            self.edited.add(name)
        for invariant in self.invariants:
            invariant.before_hand_edit(name)

    def set_s3_keys(self, name):
        if (key := keys_of(name)["s3"]) in self.server.objects:
            self.s3_keys[name] = [{"accessKeyRef": {"name": f"{name}-keys", "key": "id"}}]
            self.server.put(key, spec={"keys": self.s3_keys[name]})

    def adjust(self, name, months_ago, euros):
        """As `quotactl adjust` does, where the organization has a history."""
        now, store = self.server.server_time(), Store(self.server, self.settings)
        month = Month(now.year, now.month).plus(-months_ago)
        if store.latest(name):
            adjustment = Adjustment(month.start, Money(Decimal(euros), "EUR"))
            add_adjustment(store, name, adjustment, Author(Source.OPERATOR, "finance", "Goodwill"), now)
            self.adjustments.append((name, month.start, euros))

    def fail_reads(self, count):
        """Makes the running writer's next reads of an Organization fail."""
        self._at_work[-1].failing_reads = count

    def lose_state(self):
        self.state = {}

    # The writers.

    def up(self, *interruptions, keeps_state=True):
        """Without `keeps_state`, a run that is killed has saved no checkpoint."""
        run = Up(self, interruptions)
        with self._working(run):
            state = run.run()
        if keeps_state or not run.is_killed:
            self.state = state
        self._check(run, is_green=run.is_green)
        return run

    def let_watch_work(self, *interruptions, deaf_to=(), records=True):
        """Starts `watch` first, if it is not running."""
        self.watch = watch = self.watch or Watch(self)
        with self._working(watch):
            watch.work(interruptions, deaf_to, records=records)
        if watch.is_killed:
            self.watch = None
        self._check(watch, is_green=watch.is_green and not deaf_to)
        return watch

    def kill_watch(self):
        self.watch = None

    def sleep(self, seconds):
        self.wait(seconds / 3600)
        self.server.settle()
        self._at_work[-1].idle()

    @contextmanager
    def observing(self, writer, key):
        """Around each write of ours."""
        name, target = self.places.get(key, (None, None))
        before, existed = name and self.found(name, target), key in self.server.objects
        yield
        if target == "hrq":
            for invariant in self.invariants:
                invariant.after_quota_write(writer, name)
        if key == CATALOGUE and self.source == "annotations":
            self._put_in_force(self.published_edition())
        after = name and self.found(name, target)
        if name and (after != before or existed != (key in self.server.objects)):
            for invariant in self.invariants:
                invariant.after_write(Write(writer, name, target, before, after))
            if target == "web" and after:
                self.stopped.discard(name)
            elif target == "web":
                self.stopped.add(name)

    @contextmanager
    def _working(self, writer):
        self.wait(1 / 3600)  # No two runs have the same time.
        self.server.settle()
        writer.started, writer.started_at = self.server.seconds, self.server.server_time()
        writer.began = {name: len(timeline) - 1 for name, timeline in self.timelines.items()}
        self._at_work.append(writer)
        try:
            yield
        finally:
            self._at_work.pop()
        self.server.settle()

    @property
    def is_busy(self):
        """Whether the writer that has just ended had come between the steps of another."""
        return bool(self._at_work)

    def _check(self, writer, *, is_green):
        for invariant in self.invariants:
            invariant.after_any_run()
            invariant.after_writer(writer, is_green=is_green)
            if is_green:
                invariant.after_green_run(writer)
        if self.broken and not self._at_work:
            raise self.broken[0]

    # What is there.

    def found(self, name, target):
        """An object's limits in the model's form, or a workload's replicas."""
        key = keys_of(name)[target]
        if target == "range":
            containers = [item for item in self.server.at(key, "spec", "limits") or () if item["type"] == "Container"]
            return containers[0].get("max") if containers else None
        paths = {"hrq": "spec hard", "s3": "spec quotas", "ips": "data", "volume": "spec"}
        if target in paths:
            return self.server.at(key, *paths[target].split()) or None
        return self.server.at(key, "spec", "replicas")

    def due(self, name):
        return self.timelines[name][-1]

    def is_blocked(self, name):
        """Whether the writers' shared note says that the brake blocks this organization."""
        return name in note_in(self.server.get(writers_key(self.settings)), self.settings).tally.blocked

    def has(self, name, target):
        return keys_of(name)[target] in self.server.objects

    def spec(self, name, target):
        return self.server.at(keys_of(name)[target], "spec")

    def published_edition(self):
        text = self.server.at(CATALOGUE, "data", "plans.yaml")
        return next((edition for edition in EDITIONS if EDITIONS[edition] == text), None)

    def history(self, name):
        """All that is stored, and then the dated changes that are still to be recorded."""
        found = Store(self.server, self.settings).histories(self._must_not_happen, name, pending=True)
        return dict(found).get(name, [])

    def _must_not_happen(self, warning):
        raise AssertionError(warning)

    def statement(self, name, start):
        """The organization's total in euros, and whether the month is complete."""
        month, now = Month(start.year, start.month), self.server.server_time()
        found = statement_of(month, [(name, self.history(name))], now, everyone=True)
        return float(sum(total.value for total in found.totals)), found.is_complete

    def labelled(self, name):
        """The subscription that the organization's HRQ is labelled with."""
        metadata = self.server.at(keys_of(name)["hrq"], "metadata") or {}
        labels, turbos = metadata.get("labels", {}), int(BILLING + "addons" in metadata.get("annotations", {}))
        state = labels.get(BILLING + "subscription", "none")
        return model.Subscription(state, labels.get(BILLING + "plan-id"), turbos)

    def _put_in_force(self, edition):
        self.edition_in_force = edition
        self.revisions = {name: revision + 1 for name, revision in self.revisions.items()}
        self._note_what_is_due()

    def _note_what_is_due(self):
        now = self.server.server_time()
        for name, subscription in self.subscriptions.items():
            due = Due(model.state_at(subscription, now), model.limits(subscription, self.edition_in_force, now))
            if [due] != self.timelines[name][-1:]:
                self.timelines[name].append(due)
                self.revisions[name] += 1
        for invariant in self.invariants:
            invariant.after_news()

    def _write_files(self):
        texts = {"plans.yaml": EDITIONS[self.edition]}
        if self.source == "files":
            entries = {name: _entry(subscription) for name, subscription in self.subscriptions.items()}
            texts["organizations.yaml"] = json.dumps({"organizations": entries})
        self.server.seconds += 0.001
        for name, text in texts.items():
            (file := Runtime.folder / name).write_text(text)
            os.utime(file, (self.server.seconds,) * 2)  # The file system's own clock may not have moved.


def _dates(subscription, suspended_at, ends_at):
    date = subscription.lapses_at and subscription.lapses_at.isoformat()
    return {suspended_at: None, ends_at: None} | {suspended_at if subscription.state == "suspended" else ends_at: date}


def _annotated(subscription):
    addons = json.dumps([{"addonId": "turbo", "quantity": subscription.turbos}]) if subscription.turbos else None
    values = {"subscription": subscription.state, "plan-id": subscription.plan, "addons": addons}
    values |= _dates(subscription, "suspended-at", "ends-at")
    return {"annotations": {BILLING + key: value for key, value in values.items()}}


def _entry(subscription):
    addons = {"turbo": subscription.turbos} if subscription.turbos else None
    values = {"subscription": subscription.state, "plan": subscription.plan, "addons": addons}
    values |= _dates(subscription, "suspendedAt", "endsAt")
    return {key: value for key, value in values.items() if value}

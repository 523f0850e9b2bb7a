"""What must hold, one class for each invariant. To add one, add its class to INVARIANTS.

A green run is an `up` that succeeds, or a `watch` that has heard of everything, has no turn due and reports no trouble.
No writer can read an Organization and write another object in one step. So where a change falls between the two, these
say who must notice it.
"""

from typing import NamedTuple

from tests.simulation.model import PAYING, is_disruption
from tests.simulation.writers import Up, Writer


class Due(NamedTuple):
    state: str
    limits: dict


class Write(NamedTuple):
    """One of ours that changed an object's limits, or a workload's replicas."""

    writer: Writer
    name: str
    target: str
    before: object
    after: object


class BrokenError(AssertionError):
    pass


class Invariant:
    number = 0

    def __init__(self, world):
        self.world = world
        self._late = []

    def after_write(self, write):
        pass

    def after_any_run(self):
        pass

    def after_green_run(self, writer):
        """A late write is forgiven only if the subscription has since come back to what it was made for."""
        for write, position, text, is_right_for in self._late:
            if write.writer is writer:
                came_back = any(map(is_right_for, self.world.timelines[write.name][position:]))
                self.require(came_back, f"{text}, and the run was green")

    def require(self, holds, text):
        """The world raises it, outside the writers, whose own handling of errors could hide it."""
        if not holds:
            self.world.broken.append(BrokenError(f"Invariant {self.number}: {text}."))

    def only_if_late(self, write, overtaken, text, is_right_for):
        """A wrong write takes a change that came too late to be seen. `up` must then fail, and `watch` repair it."""
        self.require(write.name in overtaken, text)
        if isinstance(write.writer, Up):
            self._late.append((write, len(self.world.timelines[write.name]), text, is_right_for))

    def possibly_in_force(self, writer, name):
        """What it is due now. A change during `up` may be left to the next writer, so there also what it was due."""
        return self.world.timelines[name][writer.began[name] if isinstance(writer, Up) else -1 :]


class LimitsAreTheModels(Invariant):
    """After a green run, each organization has the limits that the model gives it, and `up` has published its plans.

    One that changed during `up` may be left to the next writer. Each of its objects is then right for some moment of
    the run: never for an earlier one, and never as a hand edit had left it.
    """

    number = 1

    def after_green_run(self, writer):
        if isinstance(writer, Up):
            self.require(self.world.published_edition() == self.world.edition, "the catalogue is not published")
        for name in self.world.timelines:
            for target in ("range", "hrq", "s3", "ips"):
                found = self.world.found(name, target)
                allowed = [due.limits[target] for due in self.possibly_in_force(writer, name)]
                self.require(found in allowed, f"the {target} of {name} has {found}, and is due {allowed[-1]}")


class PayersRun(Invariant):
    """Only a canceled organization is stopped. One that pays again gets back exactly what ran, by the next green run.

    A canceled one is stopped by then too, unless it changed or scaled during `up`.
    A payer is stopped only if its payment comes between the read before a stop and that stop itself.
    """

    number = 2

    def after_write(self, write):
        if write.target != "web":
            return
        name, state = write.name, self.world.timelines[write.name][-1].state
        if write.after:
            ran = self.world.replicas[name]
            self.require(write.after == ran, f"{name} ran {ran} replicas, and got back {write.after}")
        elif state != "canceled":
            text = f"{name} was stopped while {state}"
            self.only_if_late(write, write.writer.just_overtaken, text, lambda due: due.state == "canceled")

    def after_green_run(self, writer):
        super().after_green_run(writer)
        for name, ran in self.world.replicas.items():
            states, found = {due.state for due in self.possibly_in_force(writer, name)}, self.world.found(name, "web")
            if states <= {*PAYING, "none"}:
                self.require(found == ran, f"{name} ran {ran} replicas and is not lapsed, but has {found}")
            elif states == {"canceled"} and not (isinstance(writer, Up) and name in writer.overtaken):
                # What its tenant keeps starting is left to the quota, which gives it no pod.
                restarted = name in self.world.stopped and found == 1
                self.require(found == 0 or restarted, f"{name} is canceled, and has {found} replicas")


class NothingGoesBack(Invariant):
    """No write takes an organization back to an older subscription, or an older catalogue, in a green run.

    A write goes back if the limits that it replaces were due more recently than those that it sets. That may happen
    only to an organization that changed, or could not be read, during that very run or that turn of `watch`.
    """

    number = 3

    def after_write(self, write):
        name, target, timeline = write.name, write.target, self.world.timelines[write.name]
        if target not in timeline[-1].limits:
            return
        last_due = [
            max((position for position, due in enumerate(timeline) if due.limits[target] == limits), default=None)
            for limits in (write.after, write.before)
        ]
        if None not in last_due and last_due[0] < last_due[1]:
            text = f"the {target} of {name} went back from {write.before} to {write.after}"
            self.only_if_late(
                write, write.writer.overtaken | write.writer.unread, text, lambda due: due.limits[target] == write.after
            )


class NothingIsLost(Invariant):
    """No writer loses an S3 user, a key or a volume, in any run. Only `none` takes a limit away.

    The exception is a purchase that comes between the read before a write and that write, or when that read fails.
    Keys are set only between runs: the provider erases any that kubectl sets after a run's last read of that S3 user.
    """

    number = 4

    def after_write(self, write):
        name, target = write.name, write.target
        self.require(target not in ("db", "volume"), f"{name} lost its volume: {target} is now {write.after}")
        self.require(target != "s3" or self.world.has(name, "s3"), f"{name} lost its S3 user")
        self.after_any_run()
        due = self.world.timelines[name][-1]
        if target != "web" and due.state != "none":
            # A lapse has keys that a plan has not, so only those that every subscription has are missed.
            always = {"hrq": {"pods", "requests.cpu"}, "s3": {"maxSize"}, "ips": {"limit"}, "range": {"cpu"}}[target]
            if lost := (always & {*(write.before or ())}) - {*(write.after or ())}:
                text = f"the {target} of {name} lost {sorted(lost)} while {due.state}"
                unseen = write.writer.just_overtaken | write.writer.unread
                self.only_if_late(write, unseen, text, lambda later: later.state == "none")

    def after_any_run(self):
        for name, keys in self.world.s3_keys.items():
            self.require((self.world.spec(name, "s3") or {}).get("keys") == keys, f"{name} lost its S3 keys")


class TheBrakeHolds(Invariant):
    """Within an hour, all writers together disrupt no more organizations than the brake allows, unless it is confirmed.

    A run counts when it starts. Nothing says what a quota had once someone has edited or deleted it, so the write that
    follows does not count.
    """

    number = 5

    def __init__(self, world):
        super().__init__(world)
        self._written, self._disrupted_at = {}, {}

    def after_write(self, write):
        if write.target != "hrq":
            return
        name, world = write.name, self.world
        was_ours = self._written.get(name) == write.before and name not in world.edited
        self._written[name] = write.after
        if write.after in [due.limits["hrq"] for due in world.timelines[name]]:
            world.edited.discard(name)
        if was_ours and world.allowed_disruptions and is_disruption(write.before, write.after):
            now = write.writer.started if isinstance(write.writer, Up) else world.server.seconds
            self._disrupted_at[name] = now
            recent = sorted(each for each, at in self._disrupted_at.items() if abs(now - at) < 3600)
            self.require(len(recent) <= world.allowed_disruptions, f"{recent} were disrupted within an hour")


INVARIANTS = (LimitsAreTheModels, PayersRun, NothingGoesBack, NothingIsLost, TheBrakeHolds)

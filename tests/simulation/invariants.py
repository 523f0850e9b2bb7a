"""What must always be true, with one class for each invariant. To add an invariant, add its class to INVARIANTS.

A green run is an `up` that succeeds, or a `watch` that has received every event, has no work left and reports no
trouble. No writer can read an Organization and write another object in one step. So where a change falls between the
read and the write, the invariants say which writer must notice it.
"""

from datetime import timedelta
from itertools import groupby
from typing import NamedTuple

from tests.simulation import model
from tests.simulation.model import PAYING, is_disruption
from tests.simulation.writers import Up, Writer

SECOND = timedelta(seconds=1)


class Due(NamedTuple):
    state: str
    limits: dict


class Write(NamedTuple):
    """A write of ours that changed an object's limits, or a workload's replicas."""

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

    def after_quota_write(self, writer, name):
        """After each write to an HRQ, even if it changed no limit."""

    def after_news(self):
        """After each change to a subscription, the catalogue or the clock."""

    def before_hand_edit(self, name):
        pass

    def after_any_run(self):
        pass

    def after_writer(self, writer, *, is_green):
        pass

    def after_green_run(self, writer):
        """A late write is forgiven only if the subscription has since come back to what it was made for."""
        for write, position, text, is_right_for in self._late:
            if write.writer is writer:
                came_back = any(map(is_right_for, self.world.timelines[write.name][position:]))
                self.require(came_back, f"{text}, and the run was green")

    def require(self, is_true, text):
        """The world raises the error later, outside the writers, whose own error handling could hide it."""
        if not is_true:
            self.world.broken.append(BrokenError(f"Invariant {self.number}: {text}."))

    def only_if_late(self, write, overtaken, text, is_right_for):
        """Excuses a wrong write only if a change came too late to be seen.

        `up` must then fail, and `watch` must repair the object.
        """
        self.require(write.name in overtaken, text)
        if isinstance(write.writer, Up):
            self._late.append((write, len(self.world.timelines[write.name]), text, is_right_for))

    def possibly_in_force(self, writer, name):
        """What the organization is due now. For `up`, also all that it was due during the run."""
        return self.world.timelines[name][writer.began[name] if isinstance(writer, Up) else -1 :]


class LimitsAreTheModels(Invariant):
    """After a green run, each organization has the limits that the model gives it, and `up` has published its plans.

    An organization that changed during `up` may be left to the next writer. Each of its objects is then right for some
    moment of the run: never for an earlier moment, and never as a hand edit had left the object.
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
        name, state = write.name, self.world.due(write.name).state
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
                # A workload that the tenant keeps starting is left to the quota, which gives it no pod.
                restarted = name in self.world.stopped and found == 1
                self.require(found == 0 or restarted, f"{name} is canceled, and has {found} replicas")


class NothingGoesBack(Invariant):
    """No write takes an organization back to an older subscription, or an older catalogue, in a green run.

    A write goes back if the limits that it replaces were due more recently than those that it sets. That may happen
    only to an organization that changed, or could not be read, during that very run or that turn of `watch`.
    """

    number = 3

    def __init__(self, world):
        super().__init__(world)
        self._had = {name: {} for name in world.timelines}
        """The limits that each organization had at each change since the last green run, by the change's number."""

    def after_news(self):
        for name, timeline in self.world.timelines.items():
            found = {target: self.world.found(name, target) for target in timeline[-1].limits}
            self._had[name].setdefault(len(timeline), found)

    def after_green_run(self, writer):
        super().after_green_run(writer)
        if not self.world.is_busy:
            self._had = {name: dict([max(had.items())]) for name, had in self._had.items()}

    def after_write(self, write):
        name, target, timeline = write.name, write.target, self.world.timelines[write.name]
        if target not in timeline[-1].limits:
            return
        last_due = [
            max((position for position, due in enumerate(timeline) if due.limits[target] == limits), default=None)
            for limits in (write.after, write.before)
        ]
        if None not in last_due and last_due[0] < last_due[1] and not self._is_the_brakes(write):
            text = f"the {target} of {name} went back from {write.before} to {write.after}"
            self.only_if_late(
                write, write.writer.overtaken | write.writer.unread, text, lambda due: due.limits[target] == write.after
            )

    def _is_the_brakes(self, write):
        """While the brake blocks a newer change, the other objects must agree with the subscription on the HRQ.

        A failed run may have written one of them for a subscription that never reached the HRQ. The organization also
        keeps the limits that it had when the blocked change came, so a write that was under way then is taken back.
        """
        world = self.world
        if not world.is_blocked(write.name):
            return False
        limits = world.due(write.name).limits
        kept = [had for had in self._had[write.name].values() if model.may_be_blocked(had, limits)]
        if write.after in [had[write.target] for had in kept]:
            return True
        in_force = world.labelled(write.name)
        would_disrupt = is_disruption(world.found(write.name, "hrq"), limits["hrq"])
        if write.target == "hrq" or not (in_force.plan and would_disrupt):
            return False
        return write.after == model.limits(in_force, world.edition_in_force, world.server.server_time())[write.target]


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
        due = self.world.due(name)
        if target != "web" and due.state != "none":
            # A lapsed quota has keys that a plan's quota lacks, so only the keys of every subscription are checked.
            always = {"hrq": {"pods", "requests.cpu"}, "s3": {"maxSize"}, "ips": {"limit"}, "range": {"cpu"}}[target]
            if lost := (always & {*(write.before or ())}) - {*(write.after or ())}:
                text = f"the {target} of {name} lost {sorted(lost)} while {due.state}"
                unseen = write.writer.just_overtaken | write.writer.unread
                self.only_if_late(write, unseen, text, lambda later: later.state == "none")

    def after_any_run(self):
        for name, keys in self.world.s3_keys.items():
            self.require((self.world.spec(name, "s3") or {}).get("keys") == keys, f"{name} lost its S3 keys")


class TheBrakeLimitsDisruptions(Invariant):
    """Within an hour, all writers together disrupt no more organizations than the brake allows, unless it is confirmed.

    A run counts when it starts. Nothing says what a quota had once someone has edited or deleted it, so the write that
    follows does not count. Nor does a late write, which nobody planned and which invariant 3 judges.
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
        is_late = name in write.writer.overtaken | write.writer.unread and write.after != world.due(name).limits["hrq"]
        if was_ours and not is_late and world.allowed_disruptions and is_disruption(write.before, write.after):
            now = write.writer.started if isinstance(write.writer, Up) else world.server.seconds
            self._disrupted_at[name] = now
            recent = sorted(disrupted for disrupted, at in self._disrupted_at.items() if abs(now - at) < 3600)
            self.require(len(recent) <= world.allowed_disruptions, f"{recent} were disrupted within an hour")


class Account:
    """What the model knows of one organization's bill."""

    def __init__(self):
        self.due = []
        """Each subscription that the organization has been due, in order."""
        self.in_force = []
        """Each subscription that a writer has put in force, with the time from which it counts."""
        self.certain = []
        """The subscriptions that the history must have, each with the time of its write."""
        self.doubts = []
        """The periods for which the rules allow more than one bill."""
        self.end = None
        """The end date that the last green writer saw."""
        self.unsettled_since = self.in_doubt_since = None
        self.may_be_out_of_order = False
        self.closed = {}
        """By month, its total without adjustments, once the statement has called it complete."""

    def at(self, moment):
        return next((each for since, each in reversed(self.in_force) if since <= moment), model.Subscription("none"))


class TheBillIsTheModels(Invariant):
    """The history has each subscription that was in force, once and in order, and the statement is the model's bill.

    A change counts from its write, and an end from its date. In some cases any amount up to the highest price is
    accepted, until the next green run: a subscription changed while it was being written, someone edited the objects of
    a change that no writer had recorded, or a run took hours. A late write counts as a real change if its writer cannot
    report it in time: it is killed, it cannot read the Organization, or the subscription changes once more.
    """

    number = 6
    HIGHEST_PRICE = 58
    ROUNDING = 0.04
    """Each line is rounded, and a run takes a few seconds."""

    def __init__(self, world):
        super().__init__(world)
        self._accounts = {name: Account() for name in world.timelines}

    def after_news(self):
        now = self.world.server.server_time()
        for name, account in self._accounts.items():
            subscription = self.world.subscriptions[name]
            state = model.state_at(subscription, now)
            if state == "canceled" and subscription.lapses_at and account.due[-1].state != "canceled":
                account.due.append(subscription._replace(state="suspended"))
            account.due.append(subscription._replace(state=state))

    def after_quota_write(self, writer, name):
        account, now, written = self._accounts[name], self.world.server.server_time(), self.world.labelled(name)
        if name in writer.overtaken | writer.unread or name in self.world.edited:
            self._doubt(account, min(now, writer.started_at))
        if written.state != "none" and written.plan is None:
            return  # Our patch to an HRQ whose label someone has removed.
        if account.in_force and account.in_force[-1][1] == written:
            if account.unsettled_since and isinstance(writer, Up):
                self._doubt(account, now)  # The provider has written it again, and its time with it.
                if not self.world.history(name):
                    del account.certain[-1:]  # Nothing now shows that the quota is no older than the history.
            return
        since, subscription = now, self.world.subscriptions[name]
        end = subscription.lapses_at if subscription.state in model.ENDING else None
        date = end or account.end
        if account.in_force and written.state not in PAYING and date and date <= now:
            if date == account.end and not account.unsettled_since:
                since = max(date, account.in_force[-1][0])
            else:
                self._doubt(account, min(date, account.end or date))
        # A lapsed quota shows its add-ons only in an annotation, which anyone may have removed.
        leaves_no_trace = written.state not in PAYING and account.at(now) == written._replace(turbos=1)
        account.in_force.append((since, written))
        account.unsettled_since = account.unsettled_since or now
        if not (account.in_doubt_since or leaves_no_trace):
            account.certain.append((now, written))

    def before_hand_edit(self, name):
        if (account := self._accounts[name]).unsettled_since:
            self._doubt(account, account.unsettled_since)
            del account.certain[-1:]

    def after_writer(self, writer, *, is_green):
        if not self.world.settings.history:
            return
        now = self.world.server.server_time()
        self._check_that_last_month_stays()
        for name, account in self._accounts.items():
            if self.world.due(name).state == "none" != account.at(now).state and not self.world.has(name, "hrq"):
                # Someone had deleted the HRQ, so no write ends the subscription.
                account.in_force.append((now, model.Subscription("none", None)))
                self._doubt(account, writer.started_at)
            if isinstance(writer, Up) and now - writer.started_at > timedelta(hours=1):
                self._doubt(account, writer.started_at)  # A run dates its entries by its start.
            if name in writer.ever_overtaken | writer.unread:
                self._doubt(account, writer.started_at)
                account.certain = [made for made in account.certain if made[0] < writer.started_at]
                changed_again = len(self.possibly_in_force(writer, name)) > 2
                account.may_be_out_of_order |= not isinstance(writer, Up) or writer.is_killed
                account.may_be_out_of_order |= name in writer.unread or changed_again
            elif is_green and writer.has_recorded and not self.world.is_busy:
                self._settle(name, account, now)
                self._check_history(name, account)
                self._check_bills(name, account, now)
            elif account.end != self._end_of(name):
                account.unsettled_since = account.unsettled_since or now

    def _end_of(self, name):
        subscription = self.world.subscriptions[name]
        return subscription.lapses_at if subscription.state == "canceling" else None

    def _doubt(self, account, since):
        moments = (since, account.in_doubt_since, account.unsettled_since, account.end)
        account.in_doubt_since = min(filter(None, moments))

    def _settle(self, name, account, now):
        if account.unsettled_since and account.unsettled_since < model.month_of(now)[0]:
            self._doubt(account, account.unsettled_since)  # A month that is complete stays as it is.
        if account.in_doubt_since:
            account.doubts.append((account.in_doubt_since, now))
        account.unsettled_since = account.in_doubt_since = None
        account.end = self._end_of(name)

    def _check_history(self, name, account):
        entries = [entry for entry in self.world.history(name) if entry.changes and not entry.is_repair]
        stored = [entry.subscription for entry in entries]
        recorded = [model.Subscription(terms["state"], terms.get("plan"), int("addons" in terms)) for terms in stored]
        certain = [written for _, written in account.certain if written.state != "none"]
        self.require(_is_within(certain, recorded), f"{name} had {certain}, and its history has {recorded}")
        if account.may_be_out_of_order:
            return
        # A term that was in force ends on its date, even if another lapse was due and no writer had made it yet.
        ends = [entry for entry in entries if entry.applied_at and entry.state == "suspended"]
        ends = [entry for entry in ends if account.at(entry.at - SECOND).state in model.ENDING]
        recorded = [subscription for entry, subscription in zip(entries, recorded, strict=True) if entry not in ends]
        # The states and the products (plan and add-ons) are compared apart, as a dated change alters only one of them.
        for part in (slice(0, 1), slice(1, 3)):
            told = [subscription[part] for subscription in recorded if subscription.state != "none"]
            due = [subscription[part] for subscription in account.due if subscription.state != "none"]
            self.require(_is_within(told, due), f"{name} was due {due}, and its history has {told}")

    def _check_bills(self, name, account, now):
        moment = account.in_force[0][0] if account.in_force else now
        while moment < now:
            month = model.month_of(moment)
            start, moment = month
            adjusted = sum(euros for *whose, euros in self.world.adjustments if whose == [name, start])
            total, is_complete = self.world.statement(name, start)
            total, end = round(total - adjusted, 2), min(moment, now)
            least = most = model.bill(account.in_force, start, end, month)
            for doubt in account.doubts:
                since, until = max(doubt[0], start), min(doubt[1], end)
                if since < until:
                    expected = model.bill(account.in_force, since, until, month)
                    least -= expected
                    most += self.HIGHEST_PRICE * (until - since) / (moment - start) - expected
            text = f"{name} owes from {least:.2f} to {most:.2f} for {start:%B}, and its statement says {total}"
            self.require(least - self.ROUNDING <= total <= most + self.ROUNDING, text)
            self.require(is_complete or moment > now or account.doubts, f"{start:%B} of {name} is not complete")

    def _check_that_last_month_stays(self):
        now = self.world.server.server_time()
        start = model.month_of(model.month_of(now)[0] - model.GRACE)[0]
        for name, account in self._accounts.items():
            if account.in_force and account.in_force[0][0] < model.month_of(now)[0]:
                adjusted = sum(euros for *whose, euros in self.world.adjustments if whose == [name, start])
                total, is_complete = self.world.statement(name, start)
                if is_complete or start in account.closed:
                    total = round(total - adjusted, 2)
                    before = account.closed.setdefault(start, total)
                    self.require(total == before, f"{start:%B} of {name} was complete at {before}, and is now {total}")


def _is_within(part, whole):
    """Whether `whole` has the items of `part` in the same order. Consecutive repeats in `part` count once."""
    rest = iter(whole)
    return all(item in rest for item, _ in groupby(part))


INVARIANTS = (
    LimitsAreTheModels,
    PayersRun,
    NothingGoesBack,
    NothingIsLost,
    TheBrakeLimitsDisruptions,
    TheBillIsTheModels,
)

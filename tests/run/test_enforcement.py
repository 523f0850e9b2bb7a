import pytest

from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import hnc_quota_key, hrq_key
from kubedc_quota.run import enforcement
from kubedc_quota.run.enforcement import await_hnc, status_text
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from kubedc_quota.run.writes import carry_out
from tests.memory.world import World
from tests.support import PARTLY

HRQ = hrq_key("acme")
PROJECTS = ["acme-a", "acme-b", "acme-c"]


class Clock:
    """Sleeping moves it on, and lets HNC catch up in the namespaces whose time has come."""

    def __init__(self, world, due):
        self.now, self.world, self.due = 0.0, world, due

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        assert self.now < 1000, "it never gives up"
        self.world.settle([namespace for namespace, when in self.due.items() if when <= self.now])


@pytest.fixture
def wait(monkeypatch):
    def wait(due, seconds=60):
        """After a move to another plan. Returns the status, the time taken and the progress shown."""
        world, said = World("acme", *(f"{project} acme" for project in PROJECTS)).deploy({"acme": "dev-pool"}), []
        world.carry_out(run := world.plan({"acme": "pro-pool"}))
        monkeypatch.setattr(enforcement, "time", clock := Clock(world, due))
        results = await_hnc(
            lambda names: plan(run.fleet, world, Mode.STATUS, names).results, ["acme"], seconds, say=said.append
        )
        return status_text(results["acme"]), clock.now, said

    return wait


def test_it_ends_once_every_namespace_is_enforced_and_does_not_wait_for_rook(wait):
    assert wait(dict.fromkeys(["acme", *PROJECTS], 0)) == (
        f"{PARTLY}, S3 user pending",
        0.05,
        ["Waiting for HNC: 0 of 1 quota enforced."],
    )


def test_it_gives_up_after_the_patience_with_no_progress(wait):
    status, waited, said = wait({})
    assert status.startswith("not enforced: HNC has not taken up the last change to its HRQ.")
    assert 60 <= waited <= 65
    assert 5 < len(said) <= 13


def test_progress_resets_the_patience(wait):
    status, waited, _ = wait({"acme": 50, "acme-a": 100, "acme-b": 150, "acme-c": 200})
    assert status == f"{PARTLY}, S3 user pending"
    assert 200 <= waited <= 205


def test_the_patience_runs_from_the_last_progress(wait):
    status, waited, _ = wait({"acme": 0, "acme-a": 0, "acme-b": 50})
    assert status.startswith("not enforced: HNC has not carried the HRQ's limits into acme-c.")
    assert 110 <= waited <= 120


def test_with_no_patience_it_looks_once_and_says_nothing(wait):
    assert wait({}, seconds=0)[1:] == (0, [])


class ForgetfulHnc(World):
    """It answers a change of limits and does not carry it, until a value changes again."""

    def __init__(self):
        super().__init__("acme", "acme-a acme")
        self.deploy({"acme": {"plan": "dev-pool", "subscription": "canceled"}})
        self.carry_out(self.plan({"acme": "dev-pool"}))
        self.objects[HRQ]["status"]["hard"] = dict(self.at(HRQ, "spec", "hard"))
        self.moves = []

    def patch(self, key, changes, **options):
        found = super().patch(key, changes, **options)
        self.moves.append(changes["spec"]["hard"])
        self.settle()
        return found


@pytest.mark.parametrize("repairs", [True, False])
def test_a_change_that_hnc_has_lost_is_repaired_by_a_writer_and_only_by_one(monkeypatch, repairs):
    world = ForgetfulHnc()
    fleet = world.plan({"acme": "dev-pool"}).fleet
    monkeypatch.setattr(enforcement, "time", Clock(world, {}))
    await_hnc(
        lambda names: plan(fleet, world, Mode.STATUS, names).results,
        ["acme"],
        60,
        repairs_with=world if repairs else None,
    )
    assert world.moves == ([{"requests.memory": "8992587775"}, {"requests.memory": "8576Mi"}] if repairs else [])
    assert world.at(hnc_quota_key("acme-a"), "spec", "hard", "pods") == ("100" if repairs else "0")


def test_each_payer_waits_for_its_own_quota_and_a_project_that_lags_delays_only_itself(monkeypatch):
    world = World("slow", "slow-a slow", "later")
    webs = [world.add(kinds.DEPLOYMENT, namespace, "web", replicas=3) for namespace in ("slow", "slow-a", "later")]
    world.deploy({name: {"plan": "dev-pool", "subscription": "canceled"} for name in ("slow", "later")})
    run = world.plan(dict.fromkeys(["slow", "later"], "dev-pool"))
    monkeypatch.setattr(enforcement, "time", clock := Clock(world, {"slow": 1}))
    monkeypatch.setattr(enforcement.hnc, "revisit", lambda *_: None)

    def restore(name):
        def look(names):
            return plan(run.fleet, world, Mode.STATUS, names).results

        left = carry_out(world, run.fleet.settings, name, run.results[name].changes, {}, look)
        return [(step["text"], step["failed"]) for step in left]

    assert restore("slow") == [
        (
            "could not restore Deployment slow-a/web (replicas 0 -> 3): its new quota is not in force in slow-a yet.",
            True,
        )
    ]
    clock.due["later"] = clock.now + 10
    assert (restore("later"), clock.now >= clock.due["later"]) == ([], True)
    assert [world.at(web, "spec", "replicas") for web in webs] == [3, 0, 3]

import queue
from typing import ClassVar

import pytest

from kubedc_quota.cluster.client import ClusterError, Query
from kubedc_quota.cluster.mirror import Mirror, MirroredCluster
from kubedc_quota.quota import kinds
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.settings import Settings
from tests.cluster.scripted import Script

HRQS = Query(kinds.HRQ)


def hrq(namespace, version):
    return {"metadata": {"name": "plan-quota", "namespace": namespace, "resourceVersion": str(version)}}


def page(version, *items, **metadata):
    return 200, {"metadata": {"resourceVersion": str(version), **metadata}, "items": list(items)}


class Watched:
    """A mirror whose watch gets the events that the test sends."""

    running: ClassVar[list] = []

    def __init__(self, *replies, query=HRQS):
        self.running.append(self)
        self._events, self._heard = queue.Queue(), queue.Queue()
        self.stream = 200, iter(self._events.get, None)
        self.script = Script(*replies, self.stream)
        self.mirror = Mirror(self.script.cluster, Settings(organizations="cluster"), lambda *a: self._heard.put(a))
        self.mirror.follow([query])

    def send(self, event, manifest):
        self._events.put({"type": event, "object": manifest})

    def heard(self):
        key, *states = self._heard.get(timeout=30)
        return key.namespace, *(each and int(each["metadata"]["resourceVersion"]) for each in states)

    def versions(self):
        found = self.mirror.inventory.objects()
        return {key.namespace: int(each["metadata"]["resourceVersion"]) for key, each in found}


@pytest.fixture(autouse=True)
def _retired():
    """A thread that went on retrying would move the simulation's clock in a later test."""
    yield
    while Watched.running:
        Watched.running.pop().mirror.follow([])


def test_the_echo_of_our_own_write_and_all_before_it_are_no_news():
    watched = Watched(page(1, hrq("a", 1)))
    watched.mirror.wrote(hrq_key("a"), hrq("a", 3))
    for event, version in (("DELETED", 2), ("ADDED", 3), ("MODIFIED", 4)):
        watched.send(event, hrq("a", version))
    assert watched.heard() == ("a", 3, 4)


def test_a_late_reply_does_not_bring_back_what_was_deleted_since():
    watched = Watched(page(1, hrq("a", 1)))
    watched.send("DELETED", hrq("a", 3))
    assert watched.heard() == ("a", 1, None)
    watched.mirror.wrote(hrq_key("a"), hrq("a", 2))
    assert watched.versions() == {}


def test_a_missed_object_is_reported_even_if_the_mirror_does_not_keep_it():
    query = Query(kinds.HRQ, keeps=lambda each: each["metadata"]["namespace"] == "kept")
    watched = Watched(page(2, hrq("kept", 1), hrq("dropped", 2)), query=query)
    assert watched.versions() == {"kept": 1}
    watched.script.replies += [page(3, hrq("kept", 1), hrq("missed", 3)), watched.stream]
    watched.send("ERROR", {"code": 410})
    assert watched.heard() == ("missed", None, 3)
    assert watched.versions() == {"kept": 1}


def test_after_a_watch_has_expired_it_reports_what_it_missed():
    watched = Watched(page(2, hrq("kept", 1), hrq("gone", 2)))
    watched.send("MODIFIED", hrq("kept", 3))
    assert watched.heard() == ("kept", 1, 3)
    watched.script.replies += [page(9, hrq("kept", 3), hrq("new", 8)), watched.stream]
    watched.send("ERROR", {"code": 410, "message": "too old"})
    assert {watched.heard(), watched.heard()} == {("gone", 2, None), ("new", None, 8)}
    assert watched.versions() == {"kept": 3, "new": 8}


def test_it_keeps_nothing_of_a_list_that_expired_between_pages():
    watched = Watched(page(1, hrq("deleted", 1), **{"continue": "next"}), (410, {}), page(2, hrq("new", 2)))
    watched.send("MODIFIED", hrq("new", 3))
    while watched.heard() != ("new", 2, 3):
        pass
    assert (watched.versions(), watched.mirror.error) == ({"new": 3}, None)


def test_a_list_that_fails_makes_the_view_stale():
    assert "Cannot list" in str(Watched(*[(403, {"message": "no"})] * 99).mirror.error)


def test_what_is_no_longer_followed_is_forgotten():
    (watched := Watched(page(1, hrq("a", 1)))).mirror.follow([])
    assert watched.versions() == {}


@pytest.mark.parametrize("write", [lambda c, k: c.patch(k, {}), lambda c, k: c.apply(k, {}), lambda c, k: c.delete(k)])
def test_no_write_leaves_the_process_while_there_is_an_objection(write):
    script = Script()
    cluster = MirroredCluster(script.cluster, Watched(page(1)).mirror, lambda: "the view is stale")
    with pytest.raises(ClusterError, match="was not written: the view is stale"):
        write(cluster, hrq_key("a"))
    assert script.requests == []

import pytest

from kubedc_quota.cluster.client import Cluster, ClusterError, NotInstalledError, Query, UnreachableError
from kubedc_quota.cluster.lease import Lease
from kubedc_quota.cluster.subscriptions import annotate
from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from tests.cluster.scripted import Script


def page(*items, **metadata):
    return 200, {"metadata": {"resourceVersion": "1", **metadata}, "items": list(items)}


def hrq(namespace, hard="1", used="0"):
    metadata = {"name": "plan-quota", "namespace": namespace, "resourceVersion": "2"}
    return {"metadata": metadata, "spec": {"hard": {"pods": hard}}, "status": {"used": {"pods": used}}}


def test_a_list_follows_its_pages():
    script = Script(page(hrq("a"), **{"continue": "next"}), page(hrq("b")))
    assert list(script.cluster.list(Query(kinds.HRQ, name="plan-quota"))) == [hrq("a"), hrq("b")]
    assert script.requests[1][1] == (
        "/apis/hnc.x-k8s.io/v1alpha2/hierarchicalresourcequotas"
        "?fieldSelector=metadata.name%3Dplan-quota&limit=500&continue=next"
    )


def test_a_list_that_may_be_stale_says_so_only_for_its_first_page():
    script = Script(page(hrq("a"), **{"continue": "next"}), page(hrq("b")))
    assert list(script.cluster.list(Query(kinds.HRQ, may_be_stale=True))) == [hrq("a"), hrq("b")]
    queries = [path.partition("?")[2] for _, path, *_ in script.requests]
    assert queries == ["limit=500&resourceVersion=0", "limit=500&continue=next"]


@pytest.mark.parametrize("items", [{}, {"items": None}], ids=["absent", "null"])
def test_a_list_without_items_is_empty(items):
    empty = 200, {"metadata": {"resourceVersion": "1"}, **items}
    assert list(Script(empty).cluster.list(Query(kinds.HRQ))) == []
    assert next(Script(empty).cluster.pages(Query(kinds.HRQ)))["items"] == []
    first = 200, {"metadata": {"continue": "next"}, **items}
    assert list(Script(first, page(hrq("a"))).cluster.list(Query(kinds.HRQ))) == [hrq("a")]


EXPIRING = page(hrq("deleted"), hrq("kept"), **{"continue": "next"}), (410, {}), page(hrq("kept", "2"), hrq("new"))


def test_a_list_that_expires_between_pages_is_read_again_in_one_piece():
    script = Script(*EXPIRING)
    assert list(script.cluster.list(Query(kinds.HRQ, labels="a"))) == [hrq("kept", "2"), hrq("new")]
    assert script.requests[2][1].endswith("quotas?labelSelector=a")


def test_a_probe_reads_one_page():
    script = Script(*EXPIRING)
    next(script.cluster.pages(Query(kinds.HRQ)))
    assert len(script.requests) == 1


def test_only_the_lease_gives_up_after_four_seconds():
    script = Script((404, {}), (404, {}))
    Lease(script.cluster, "kube-dc", "prod")._give_up()
    script.cluster.get(ObjectKey(kinds.NAMESPACE, "", "acme"))
    assert script.timeouts == [4, 30]


@pytest.mark.parametrize(
    ("reply", "sort", "message"),
    [
        (
            (404, b"404 page not found"),
            NotInstalledError,
            "no CRD hierarchicalresourcequotas.hnc.x-k8s.io. Install HNC",
        ),
        ((401, {"message": "Unauthorized"}), ClusterError, "Renew the credentials"),
        ((200, b"<html>Sign in</html>"), UnreachableError, "not a Kubernetes API server's"),
        ((200, {"status": "ok"}), UnreachableError, "not a Kubernetes API server's"),
        (ConnectionError("refused"), UnreachableError, "https://cluster.test is unreachable: refused"),
    ],
)
def test_a_failed_list_is_an_error_and_never_an_empty_list(reply, sort, message):
    with pytest.raises(sort, match=message):
        list(Script(reply).cluster.list(Query(kinds.HRQ)))


def test_a_name_stays_one_step_of_the_path():
    script = Script((404, {}))
    assert script.cluster.get(ObjectKey(kinds.CONFIG_MAP, "a/../b", "c?d")) is None
    assert script.requests[0][1] == "/api/v1/namespaces/a%2F..%2Fb/configmaps/c%3Fd"


def test_a_broken_kubeconfig_is_not_quoted(tmp_path, monkeypatch):
    (tmp_path / "config").write_text("users:\n- user: {token: s3cret-token: [}\n")
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "config"))
    with pytest.raises(CannotRunError, match="not a valid kubeconfig") as raised:
        Cluster.connect()
    assert "s3cret" not in str(raised.value)


def test_canceled_cannot_overwrite_a_payment_made_meanwhile():
    def organization(version, state):
        return 200, {"metadata": {"resourceVersion": version, "annotations": {"state": state}}}

    script = Script(organization("1", "suspended"), (409, {"message": "modified"}), organization("2", "active"))
    result = annotate(script.cluster, "acme", lambda now: {"state": "canceled"} if now["state"] == "suspended" else {})
    assert result["metadata"]["annotations"] == {"state": "active"}
    assert [(method, body) for method, _, body in script.requests if body] == [
        ("PATCH", {"metadata": {"resourceVersion": "1", "annotations": {"state": "canceled"}}})
    ]

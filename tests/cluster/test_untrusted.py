"""Whatever a tenant puts into its own objects, they pass the reader, `reconcile` and the mirror, and harm no other."""

import json
import threading
from urllib.parse import parse_qs, urlsplit

from hypothesis import given, settings
from hypothesis import strategies as st

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.mirror import Mirror
from kubedc_quota.cluster.queries import object_queries
from kubedc_quota.cluster.workloads import TENANT_KINDS, index_queries, unlabelled_queries
from kubedc_quota.quota import kinds, names
from kubedc_quota.reconcile.result import Action
from kubedc_quota.reconcile.workloads import MARKS, SWITCHES
from kubedc_quota.reports.doctor.refusals import refusals_of
from kubedc_quota.reports.drift import find_drift
from kubedc_quota.run import planner
from kubedc_quota.run.mode import Mode
from tests.memory.world import World
from tests.reports.support import fleet_of

DEEP = "<deep>"
FIELDS = (*SWITCHES, "parallelism", "ordinals", "conditions", "ready", "printableStatus", "type", "status", "namespace")
FIELDS += ("whenScaled", "start", "maxSize", "bucketOwner", "bucketName", "externalNetworkType", "updatedReplicas")
TEXT = st.sampled_from(["", "3", "-1", "true", "Always", "{}", "[[", "null", "9" * 5000, "\x1b[2J", "[" * 3000, "True"])
LEAVES = st.one_of(st.none(), st.booleans(), st.sampled_from([0, 2, -1, 2**63 - 1, 1e308, DEEP]), TEXT)
ANYTHING = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(FIELDS), inner), max_leaves=8
)
PATHS = ("f:spec", "f:metadata", "f:annotations", "f:replicas", f"f:{names.SAVED_REPLICAS}")
OWNED = st.recursive(st.sampled_from([{}, None, DEEP]), lambda each: st.dictionaries(st.sampled_from(PATHS), each))
MANAGER = st.fixed_dictionaries(
    {},
    optional={
        "manager": st.sampled_from([names.FIELD_MANAGER, "kubectl"]),
        "operation": st.just("Update"),
        "fieldsV1": OWNED,
    },
)
OWNER = st.fixed_dictionaries(
    {"kind": st.sampled_from(["Deployment", "CronJob", "X"]), "name": TEXT, "controller": st.booleans()}
)
METADATA = st.fixed_dictionaries(
    {},
    optional={
        "annotations": st.dictionaries(st.sampled_from(MARKS), TEXT),
        "labels": st.dictionaries(st.sampled_from([names.STOPPED, names.OWNER]), st.just("kubedc-quota")),
        "managedFields": st.lists(MANAGER, max_size=2),
        "ownerReferences": st.lists(OWNER, max_size=1),
    },
)
TEMPLATE = {"template": {"spec": {"containers": [{"name": "app"}]}}}
LOOSE = (kinds.VIRTUAL_MACHINE, kinds.BUCKET_CLAIM, kinds.PROJECT, kinds.EIP)


@st.composite
def objects(draw):
    """The API server holds a built-in kind to its required fields. A CRD may take anything."""
    kind = draw(st.sampled_from([*TENANT_KINDS, kinds.PROJECT, kinds.EIP]))
    body = draw(st.dictionaries(st.sampled_from(["spec", "status"]), ANYTHING))
    if kind not in LOOSE:
        given_spec = body.get("spec") if isinstance(body.get("spec"), dict) else {}
        body["spec"] = given_spec | TEMPLATE | {"jobTemplate": {"spec": TEMPLATE}}
    return kind, {"metadata": {"name": "odd", "namespace": "evil", "resourceVersion": "9", **draw(METADATA)}, **body}


class Wire:
    """Serves a world and the odd objects as JSON, so that the real client reads them. A watch stays silent."""

    server, last_date = "https://cluster.test", None

    def __init__(self, world, odd):
        self.found = [*((key.kind, world.get(key)) for key in world.objects), *odd]
        self.closed = threading.Event()

    def send(self, method, path, headers, body, timeout):
        url = urlsplit(path)
        *_, before, scope, plural = ["", "", *url.path.split("/")]
        name = parse_qs(url.query).get("fieldSelector", [""])[0].partition("metadata.name=")[2]
        items = [
            each
            for kind, each in self.found
            if kind.plural == plural and name in ("", each["metadata"]["name"])
            if before != "namespaces" or each["metadata"].get("namespace") == scope
        ]
        text = json.dumps({"metadata": {"resourceVersion": "99"}, "items": items})
        return 200, text.replace(f'"{DEEP}"', '{"a":' * 1100 + "1" + "}" * 1100).encode()

    def stream(self, path, headers, timeout):
        self.closed.wait()
        yield from ()


PAYING = {"evil": {"plan": "dev-pool"}, "good": {"plan": "dev-pool"}}
WORLD = World("evil", "good").deploy(PAYING)
WEB = [WORLD.add(kinds.DEPLOYMENT, name, "web", replicas=2) for name in ("evil", "good")]


@settings(max_examples=150, deadline=None)
@given(st.lists(objects(), min_size=1, max_size=3), st.sampled_from(["active", "suspended", "canceled"]))
def test_an_odd_object_puts_nothing_else_in_doubt(odd, state):
    cluster = Cluster(wire := Wire(WORLD, odd))
    entries = {
        "evil": {"plan": "pro-pool", "subscription": state},
        "good": {"plan": "dev-pool", "subscription": "canceled"},
    }
    fleet = fleet_of(entries, evictWhenCanceled=True, objectStore={"blockClaims": True})
    mirror = Mirror(cluster, fleet.settings, lambda *_: None)
    mirror.follow([*object_queries(fleet.settings), *index_queries(fleet.settings), *unlabelled_queries()])
    try:
        assert mirror.error is None
        for run in (
            planner.plan(fleet, cluster, Mode.REPORT),
            planner.plan(fleet, cluster, Mode.REPORT, inventory=mirror.inventory),
        ):
            stopped = [each.key for result in run for each in result.doing(Action.STOP) if each.key.name == "web"]
            assert stopped == (WEB if state == "canceled" else WEB[1:])
            assert any(each.key.kind == kinds.HRQ for each in run.results["evil"].doing(Action.WRITE))
            assert run.results["good"].warnings == []
            json.dumps([[str(each) for each in result.changes] for result in run])
            json.dumps([each.as_json() for each in find_drift(run)])
        assert refusals_of(cluster, {name: run.results[name].live for name in entries})["good"] == []
    finally:
        mirror.follow([])
        wire.closed.set()

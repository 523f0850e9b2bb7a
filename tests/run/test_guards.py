import pytest

from kubedc_quota.cluster.client import ClusterError, Refusal
from kubedc_quota.errors import RefusedError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import POLICY_KEY, PROTECTION_KEYS
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key, limit_range_key
from kubedc_quota.run.guards import blind_spots, describe, failing_obstacles, obstacles_for_review
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.summary import warnings_of
from tests.memory.world import World
from tests.reports.support import quantities

ACME = {"plan": "pro-pool", "projects": {"dev": quantities({"pods": "5"})}}
FLEET = {"acme": ACME, "payer": "dev-pool"}


@pytest.fixture
def world():
    world = World("acme", "acme-dev acme", "payer", "new", "new-dev new")
    world.used = {"acme": {"requests.cpu": "6"}}
    return world.deploy({**FLEET, "payer": {"plan": "dev-pool", "subscription": "canceled"}})


def project_deleted(world):
    world.delete(ObjectKey(kinds.NAMESPACE, "", "acme-dev"))


def project_left_the_tree(world):
    world.put(ObjectKey(kinds.NAMESPACE, "", "acme-dev"), metadata={"labels": None})


def namespace_terminating(world):
    world.put(ObjectKey(kinds.NAMESPACE, "", "acme"), metadata={"deletionTimestamp": "2026-03-05T11:00:00Z"})


def label_removed(world):
    world.put(eip_quota_key("acme"), metadata={"labels": {names.OWNER: None}})


def write_denied(world):
    world.delete(eip_quota_key("acme"))
    world.refuses = lambda key: key.namespace == "acme"


def foreign_quota(world):
    world.put(hrq_key("new"), spec={"hard": {"pods": "1"}})


def rival_limit_range(world):
    world.put(limit_range_key("new-dev"), spec={"limits": []})


def nothing(world):
    pass


OBSTACLES = [
    (project_deleted, FLEET, "failures", "The namespace is missing"),
    (project_left_the_tree, FLEET, "failures", "The project's namespace is not under its organization"),
    (namespace_terminating, FLEET, "failures", "The namespace is missing"),
    (label_removed, FLEET, "failures", "An object of that name is someone else's"),
    (write_denied, FLEET, "failures", "The cluster would refuse a write"),
    (nothing, {**FLEET, "typo": "dev-pool"}, "refusals", "The namespace is missing"),
    (nothing, {"payer": "dev-pool"}, "refusals", "Has our quota, but is no longer listed"),
    (foreign_quota, {**FLEET, "new": "dev-pool"}, "refusals", "An object of that name is someone else's"),
    (rival_limit_range, {**FLEET, "new": "dev-pool"}, "refusals", "HNC refuses the plan's LimitRange"),
]


def judge(world, fleet, **settings):
    try:
        change_set = world.plan(fleet, mode=Mode.UP, **settings)
    except RefusedError as error:
        return {"refusals": list(error.reasons), "failures": []}
    return {"refusals": [], "failures": list(describe(failing_obstacles(change_set)))}


@pytest.mark.parametrize(
    ("event", "fleet", "outcome", "text"),
    [*OBSTACLES, (nothing, {**FLEET, "acme": {**ACME, "plan": "dev-pool"}}, "refusals", "acme would be below its")],
)
def test_a_wrong_file_refuses_the_run_and_what_a_tenant_did_only_fails_it_at_the_end(
    world, event, fleet, outcome, text
):
    event(world)
    found = {name: texts for name, texts in judge(world, fleet).items() if texts}
    assert {name: [message[: len(text)] for message in texts] for name, texts in found.items()} == {outcome: [text]}


@pytest.mark.parametrize(("event", "fleet", "outcome", "text"), OBSTACLES[2:])
def test_a_live_run_is_never_refused_and_fails_last_unless_the_quota_is_kept(world, event, fleet, outcome, text):
    """No annotation gives a project a quota, so the first two obstacles cannot arise."""
    event(world)
    fleet = {name: ACME["plan"] if entry is ACME else entry for name, entry in fleet.items()}
    run = world.plan(fleet, mode=Mode.UP, live=True)
    assert [message[: len(text)] for message in warnings_of(run)] == [text]
    assert len(failing_obstacles(run)) == (0 if "no longer listed" in text else 1)
    assert world.carry_out(run) == []
    assert [world.at(hrq_key(name), "spec", "hard", "pods") for name in ("payer", "acme")] == ["100", "200"]


def test_an_organization_whose_limit_range_is_refused_still_gets_its_hrq(world):
    rival_limit_range(world)
    world.deploy({**FLEET, "new": "dev-pool"}, live=True)
    assert (world.at(hrq_key("new"), "spec", "hard", "pods"), world.at(limit_range_key("new"))) == ("100", None)


@pytest.mark.parametrize("namespace", ["new", "acme-dev"])
def test_a_quota_that_a_backup_restored_elsewhere_only_warns(world, namespace):
    world.put(hrq_key(namespace), "velero", **world.objects[hrq_key("acme")])
    assert judge(world, FLEET) == {"refusals": [], "failures": []}
    assert warnings_of(world.plan(FLEET)) == [
        f"HierarchicalResourceQuota {namespace}/plan-quota is a copy of the quota of acme, "
        "as a restored backup leaves. It is ignored; delete it."
    ]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("named", [None, "acme-dev", "payer"])
def test_our_labels_on_a_quota_in_a_project_do_not_make_it_an_organization(world, live, named):
    labels = {names.OWNER: "kubedc-quota", names.ORGANIZATION: named}
    world.put(hrq_key("acme-dev"), metadata={"labels": labels}, spec={"hard": {"pods": "1"}})
    web = world.add(kinds.DEPLOYMENT, "acme-dev", "web", replicas=3)
    run = world.plan({**FLEET, "acme": {**ACME, "subscription": "canceled"}}, mode=Mode.UP, live=live)
    assert sorted(run.results) == ["", "acme", "payer"]
    assert [change.key for change in run.results["acme"].changes if change.switch] == [web]
    assert "HierarchicalResourceQuota acme-dev/plan-quota is a copy" in run.results["acme"].warnings[0]


def test_in_a_large_run_the_one_write_that_would_be_denied_is_found_and_left_out():
    fleet = dict.fromkeys((f"org-{number}" for number in range(30)), "dev-pool")
    world = World(*fleet).deploy(fleet)
    world.refuses = lambda key: key == hrq_key("org-7")
    plan = world.plan(dict.fromkeys(fleet, "pro-pool"), mode=Mode.UP)
    assert [change.key for result in plan.results.values() for change in result.blocked] == [hrq_key("org-7")]
    assert "org-7 (a policy denied" in next(describe(failing_obstacles(plan)))


class Limited(World):
    """A cluster in which we lack each right for which `lacks(verb, plural)` is true."""

    def __init__(self, *lineages):
        super().__init__(*lineages)
        self.lacks = lambda verb, plural: False

    def require(self, verb, kind):
        if self.lacks(verb, kind.plural):
            raise ClusterError(f"Cannot {verb} {kind.plural} (403).", 403, Refusal.NO_RIGHT)

    def create(self, kind, body, **options):
        if asked := body.get("spec", {}).get("resourceAttributes"):
            return {"status": {"allowed": not self.lacks(asked["verb"], asked["resource"])}}
        return super().create(kind, body, **options)

    def apply(self, key, body, **options):
        self.require("patch", key.kind)
        return super().apply(key, body, **options)

    def list(self, query):
        self.require("list", query.kind)
        return super().list(query)


@pytest.mark.parametrize(
    ("right", "named"),
    [
        (("patch", "validatingadmissionpolicies"), "patch validatingadmissionpolicies.admissionregistration.k8s.io/"),
        (("patch", "cephobjectstoreusers"), "patch cephobjectstoreusers.ceph.rook.io in rook-ceph"),
        (("patch", "configmaps"), "patch configmaps in kube-dc, which a run needs to keep the histories"),
        (("create", "configmaps"), "create configmaps/kubedc-quota-writers in kube-dc"),
        (("patch", "deployments"), "patch deployments.apps"),
        (("list", "deployments"), "list deployments.apps"),
        (("create", "pods"), "create pods/eviction"),
    ],
)
def test_a_missing_right_fails_the_run_at_its_end_and_no_preview(right, named):
    world = Limited("new")
    world.lacks = lambda *asked: asked == right
    run = world.plan({"new": "dev-pool"}, mode=Mode.UP)
    [failure] = run.failures
    assert named in failure
    assert failure.endswith("Apply the current deploy/rbac.yaml.")
    assert obstacles_for_review(run) == []
    assert world.carry_out(run) == []
    assert world.at(hrq_key("new"), "spec", "hard", "pods") == "100"


def test_an_identity_that_may_write_nothing_is_refused():
    world = Limited("new")
    world.lacks = lambda verb, _: verb in ("create", "update", "patch", "delete")
    [refusal] = judge(world, {"new": "dev-pool"})["refusals"]
    assert refusal.startswith("deployer is forbidden (403) to create")


def test_a_protection_policy_that_the_cluster_refuses_fails_the_run_at_its_end():
    world = World("new")
    world.refuses = lambda key: key == POLICY_KEY
    run = world.plan({"new": "dev-pool"}, mode=Mode.UP)
    assert "kubedc-quota-protection (a policy denied" in next(describe(failing_obstacles(run)))
    assert obstacles_for_review(run) == []
    assert world.carry_out(run) == []
    assert world.at(hrq_key("new"), "spec", "hard", "pods") == "100"


def test_a_preview_that_may_read_no_pod_judges_by_the_quotas_and_says_so():
    world = Limited("acme")
    world.used = {"acme": {"requests.cpu": "6"}}
    world.deploy({"acme": "scale-pool"})
    world.lacks = lambda _, plural: plural in ("pods", "deployments", "persistentvolumeclaims")
    run = world.plan({"acme": "pro-pool"}, mode=Mode.READ_ONLY)
    assert (
        "acme: This identity may not list pods, so whether a plan fits is judged by the quotas alone."
        in warnings_of(run)
    )
    assert blind_spots(run).startswith("This identity may not list deployments, so it does not show")
    with pytest.raises(RefusedError, match=r"requests\.cpu 4300m, but 6 is in use"):
        world.plan({"acme": "dev-pool"}, mode=Mode.READ_ONLY)


def protection_changes(world, **settings):
    run = world.plan({}, **settings)
    assert [obstacle for obstacle in run.results[""].obstacles if "kubedc-quota-" in obstacle.subject] == []
    return [change.key for change in run.results[""].changes if change.key in PROTECTION_KEYS]


def test_stacks_with_different_owners_share_one_policy():
    world = World().deploy({}, owner="first")
    assert protection_changes(world, owner="second") == []


def test_a_stack_changes_only_its_own_exemptions():
    first = {"owner": "first", "protectQuotas": {"deployers": ["ann"]}}
    second = {"owner": "second", "protectQuotas": {"exemptGroups": ["night-shift"]}}
    world = World().deploy({}, **first).deploy({}, **second)

    def exempt():
        [named] = [variable for variable in world.at(POLICY_KEY, "spec", "variables") if variable["name"] == "isNamed"]
        return [name for name in ("ann", "night-shift") if f'"{name}"' in named["expression"]]

    assert exempt() == ["ann", "night-shift"]
    assert [protection_changes(world, **settings) for settings in (first, second, {"owner": "third"})] == [[], [], []]
    world.deploy({}, owner="first")
    assert exempt() == ["night-shift"]


@pytest.mark.parametrize("record", ["true", "{", '{"first": 1}', '{"first": {"deployers": 1}}'])
def test_a_damaged_record_of_the_exemptions_is_repaired(record):
    world = World().deploy({})
    sound = world.at(POLICY_KEY, "spec")
    world.put(POLICY_KEY, spec={"variables": [{"name": "exemptionsByOwner", "expression": record}]})
    assert world.deploy({}).at(POLICY_KEY, "spec") == sound


def test_a_policy_with_an_owner_label_is_updated_whoever_owned_it():
    world = World()
    world.apply(POLICY_KEY, {"metadata": {"labels": {names.OWNER: "another"}}, "spec": {"failurePolicy": "Fail"}})
    world.deploy({})
    assert world.at(POLICY_KEY, "metadata", "labels") == {"app.kubernetes.io/managed-by": "kubedc-quota"}
    assert world.at(POLICY_KEY, "spec", "paramKind", "kind") == "LimitRange"

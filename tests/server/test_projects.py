from kubedc_quota.quota import kinds
from tests.server.world import data, message, refusal


def route(project):
    return f"/api/manage-organization/projects/{project}/quota"


def on_every_route(world, project):
    requests = [("GET", None), ("PUT", {"hard": {"pods": 1}}), ("DELETE", None)]
    return [world.ask(method, route(project), body).status_code for method, body in requests]


def test_a_quota_is_written_in_canonical_form_and_replaced_whole(world):
    world.ask("PUT", route("dev"), {"hard": {"pods": 5}})
    found = data(world.ask("PUT", route("dev"), {"hard": {"requests.cpu": 1.5, "requests.memory": "4096Mi"}}))
    assert found["projectQuota"]["hard"] == {"requests.cpu": "1500m", "requests.memory": "4Gi"}
    assert data(world.ask("DELETE", route("dev")))["projectQuota"] is None
    assert {each[1:] for each in world.cluster.writes} == {("resourcequotas", "acme-dev", "project-quota")}


def test_a_quota_set_through_the_api_is_not_the_programs_to_prune(world):
    labels = {"billing.kube-dc.com/owner": "kubedc-quota"}
    world.cluster.put(kinds.RESOURCE_QUOTA, "acme-dev", "project-quota", labels, spec={"hard": {"pods": "1"}})
    data(world.ask("PUT", route("dev"), {"hard": {"pods": 5}}))
    assert world.cluster.get(kinds.RESOURCE_QUOTA, "acme-dev", "project-quota")["metadata"]["labels"] == {}


def test_a_name_that_spells_another_organizations_namespace_reaches_nothing(world):
    for project in ("corp", "corp-dev", "absent"):
        assert on_every_route(world, project) == [404, 404, 404]
    assert world.cluster.writes == []


def test_an_organization_under_another_keeps_its_namespaces(world):
    world.cluster.put_namespace("acme-corp", "acme")
    world.cluster.put_namespace("acme-corp-dev", "acme-corp", "acme")
    assert on_every_route(world, "corp") == on_every_route(world, "corp-dev") == [404, 404, 404]


def test_only_a_project_that_the_file_declares_is_refused(world):
    world.declare({"acme": {"plan": "dev-pool", "projects": {"dev": {"pods": 3}}}})
    world.cluster.put_namespace("acme-web", "acme")
    assert on_every_route(world, "dev") == [200, 409, 409]
    assert on_every_route(world, "web") == [200, 200, 200]


def test_every_bad_limit_is_named_with_its_fix(world):
    response = world.ask("PUT", route("dev"), {"hard": {"requests.memory": "8GB", "pods": -1, "request.cpu": 1}})
    assert refusal(response) == (422, "invalid_request")
    assert message(response) == (
        'hard["requests.memory"]: "8GB" is not a Kubernetes quantity. Did you mean "8Gi"? '
        'hard["pods"]: -1 is negative. Use 0 or more. '
        'hard["request.cpu"]: unknown quota key "request.cpu". Did you mean "requests.cpu"?'
    )
    assert world.cluster.writes == []

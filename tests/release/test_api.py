"""The API's routes, bodies, replies and error codes, from its OpenAPI document."""

from tests.release.facts import assert_kept
from tests.server.conftest import keycloak, services, stripe, world  # noqa: F401


def fields(path, schema, models):
    if "$ref" in schema:
        yield from fields(path, models[schema["$ref"].rpartition("/")[2]], models)
    elif "anyOf" in schema:
        for alternative in schema["anyOf"]:
            yield from fields(path, alternative, models)
    elif "properties" in schema:
        for key, child in schema["properties"].items():
            yield from fields(f"{path}.{key}", child, models)
    elif isinstance(schema.get("additionalProperties"), dict):
        yield from fields(f"{path}.*", schema["additionalProperties"], models)
    elif "items" in schema:
        yield from fields(f"{path}[]", schema["items"], models)
    elif "enum" in schema:
        yield from (f"{path} = {value}" for value in schema["enum"])
    elif schema.get("type") != "null":
        yield f"{path}: {schema.get('type', 'any')}"


def route_facts(name, route, models):
    def fields_of(label, part):
        return fields(label, part["content"]["application/json"]["schema"], models)

    yield f"{name} {'needs a token' if 'security' in route else 'is open'}"
    if body := route.get("requestBody"):
        yield from fields_of(f"{name} body ", body)
        model = models[body["content"]["application/json"]["schema"]["$ref"].rpartition("/")[2]]
        yield f"{name} body needs only {', '.join(sorted(model.get('required', ())))}"
    yield from fields_of(f"{name} reply ", route["responses"]["200"])
    yield from fields_of("error ", route["responses"]["4XX"])


def test_every_route_keeps_its_body_reply_and_error_codes(world):  # noqa: F811
    document = world.client.get("/api/openapi.json").json()
    lines = [f"GET {path} answers {world.client.get(path).status_code}" for path in ("/healthz", "/api/docs")]
    for path, routes in document["paths"].items():
        for method, route in routes.items():
            lines += route_facts(f"{method.upper()} {path}", route, document["components"]["schemas"])
    assert_kept("api", lines)

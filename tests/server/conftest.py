import pytest

pytest.register_assert_rewrite("tests.server.visitor", "tests.server.world")

from tests.server.world import World  # noqa: E402
from tools.fakes.keycloak import FakeKeycloak  # noqa: E402
from tools.fakes.stripe import FakeStripe  # noqa: E402


@pytest.fixture(scope="session")
def services():
    with FakeKeycloak() as keycloak, FakeStripe() as stripe:
        yield keycloak, stripe


@pytest.fixture
def keycloak(services):
    services[0].down, services[0].fetched = False, []
    services[0].token_seconds, services[0].signed_in = 300, {}
    return services[0]


@pytest.fixture
def stripe(services):
    services[1].reset()
    yield services[1]
    assert services[1].off_specification == []


@pytest.fixture
def world(tmp_path, keycloak, stripe, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    return World(tmp_path, keycloak, stripe)

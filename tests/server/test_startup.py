import socket

import pytest

from kubedc_quota.errors import CannotRunError, InvalidInputError
from kubedc_quota.server.environment import read_environment
from kubedc_quota.server.listener import Listener, Tls
from tests.support import quotactl


def faults(start):
    with pytest.raises(InvalidInputError) as caught:
        start()
    return {problem.field: problem.message for problem in caught.value.problems}


def test_the_default_is_no_provider_and_no_issuer():
    environment = read_environment({})
    assert (environment.stripe, environment.keycloak_url) == (None, "")


def test_whmcs_needs_its_secret():
    result = quotactl("serve", "--port", 0, env={"BILLING_PROVIDER": "whmcs"})
    assert result.returncode == 1
    assert "WHMCS_WEBHOOK_SECRET: is not set." in result.stderr


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("STRIPE_WEBHOOK_SECRET", f"whsec_{suffix}") for suffix in ("PLACEHOLDER", "changeme", "...", "xxxx", "")),
        ("STRIPE_SECRET_KEY", "sk_test_PLACEHOLDER"),
        ("STRIPE_SECRET_KEY", "sk_live_your_key_here"),
    ],
)
def test_the_server_does_not_start_with_a_placeholder_for_a_secret(stripe, name, value):
    assert faults(lambda: read_environment({**stripe.variables, name: value}))[name].startswith("is a placeholder.")


def test_a_misspelt_provider_is_not_taken_for_none():
    assert faults(lambda: read_environment({"BILLING_PROVIDER": "Stripe"})) == {
        "BILLING_PROVIDER": 'unknown provider "Stripe". Did you mean "stripe"?'
    }


def test_stripe_reports_everything_missing_at_once():
    found = faults(lambda: read_environment({"BILLING_PROVIDER": "stripe"}))
    assert found.keys() == {"CONSOLE_URL", "STRIPE_SECRET_KEY", "STRIPE_WEBHOOK_SECRET"}


def test_swapped_secrets_are_refused_without_being_shown(stripe):
    swapped = {**stripe.variables, "STRIPE_SECRET_KEY": "whsec_hush", "STRIPE_WEBHOOK_SECRET": "sk_hush"}
    found = faults(lambda: read_environment(swapped))
    assert found.keys() == {"STRIPE_SECRET_KEY", "STRIPE_WEBHOOK_SECRET"}
    assert "hush" not in str(found)
    assert "kept-out-of-logs" not in repr(read_environment(stripe.variables))


@pytest.mark.parametrize("url", ["http://login.example", "login.example", "https://me:pw@login.example", "https://["])
def test_keys_are_never_fetched_in_the_clear(url):
    assert faults(lambda: read_environment({"KEYCLOAK_URL": url})).keys() == {"KEYCLOAK_URL"}


def test_everything_on_sale_needs_a_price(world):
    del world.variables["STRIPE_PRICE_PRO_POOL"], world.variables["STRIPE_PRICE_TURBO_X2"]
    world.write_plans({"addons.turbo-x2.selfService": False})
    assert faults(lambda: world.client) == {
        "STRIPE_PRICE_PRO_POOL": "is not set. Set it to the Stripe price of plans.pro-pool, "
        "or give that `selfService: false`."
    }


def test_one_price_cannot_stand_for_two_plans(world):
    world.variables["STRIPE_PRICE_SCALE_POOL"] = "price_dev_pool"
    assert faults(lambda: world.client) == {
        "STRIPE_PRICE_DEV_POOL": '"price_dev_pool" is the price of plans.dev-pool, plans.scale-pool. Give each its own.'
    }


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(CannotRunError, match="Choose another"):
        Listener(lambda scope, receive, send: None, *taken.getsockname())


def test_an_unusable_certificate_is_named(tmp_path):
    with pytest.raises(CannotRunError, match=r"Cannot use .*tls.crt with .*tls.key: No such file"):
        Tls(tmp_path / "tls.crt", tmp_path / "tls.key").context()


def test_a_missing_extra_says_how_to_install_it(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['fastapi'] = None")
    result = quotactl("serve", "--port", 0, env={"PYTHONPATH": str(tmp_path)})
    assert result.returncode == 2
    assert result.stderr == "serve needs fastapi, which is not installed. Run: pip install 'kubedc-quota[server]'\n"

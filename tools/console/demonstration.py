"""Starts the console and its stand-ins on loopback, and gives each example tenant its subscription."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, cast
from unittest import mock

from fastapi import FastAPI

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.gateway import ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE
from kubedc_quota.cluster.transport import Transport
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import format_time
from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.app import create_api
from kubedc_quota.server.environment import read_environment
from kubedc_quota.server.listener import Listener
from kubedc_quota.server.payments.annotations import CUSTOMER_ID, SUBSCRIPTION_ID
from kubedc_quota.sources.stack import stack_without_project
from tools import ROOT
from tools.console.cluster import ExampleCluster
from tools.console.tenants import TENANTS, Tenant
from tools.fakes.keycloak import FakeKeycloak
from tools.fakes.stripe import FakeStripe
from tools.fakes.stripe_pages import StripePages

BANNER = "This is a demonstration with example tenants, such as acme-corp. Nothing is deployed or charged."


class Demonstration(NamedTuple):
    url: str
    cluster: ExampleCluster
    keycloak: FakeKeycloak
    stripe: FakeStripe


@contextmanager
def demonstration(port: int = 0, **variables: str) -> Iterator[Demonstration]:
    """`variables` change the server's environment."""
    loopback_only = {ACCESS_KEY_VARIABLE: "example", SECRET_KEY_VARIABLE: "example", "no_proxy": "*"}
    with (
        mock.patch.dict(os.environ, loopback_only),
        FakeKeycloak() as keycloak,
        FakeStripe() as stripe,
        Listener(_gateway(), "127.0.0.1", 0) as gateway,
    ):
        stack = stack_without_project(
            ROOT, ["organizations=cluster", "history=true", f"objectStore.adminUrl={gateway.url}"]
        )
        cluster = ExampleCluster(stack)
        accounts = Accounts(stack, lambda: Cluster(cast(Transport, cluster)), lambda: datetime.now(UTC))
        environment = read_environment({"KEYCLOAK_URL": keycloak.url, **stripe.variables, **variables})
        with Listener(create_api(accounts, environment, banner=BANNER), "127.0.0.1", port) as server:
            pages = StripePages(stripe, server.url)
            for name, tenant in TENANTS.items():
                keycloak.rotate(name)
                cluster.put(kinds.ORGANIZATION, name, name, annotations=_subscribe(stripe, name, tenant))
                cluster.settle(name)
            pages.deliver_events()
            yield Demonstration(f"{server.url}/console/", cluster, keycloak, stripe)


def _subscribe(stripe: FakeStripe, name: str, tenant: Tenant) -> dict[str, str]:
    """Returns the Organization's annotations, which Stripe's events then complete."""
    if not tenant.plan:
        return {}
    now, annotations = datetime.now(UTC), {names.PLAN_ID: tenant.plan, names.SUBSCRIPTION: "active"}
    annotations = {} if tenant.at_stripe == {"invoice": "open"} else annotations | dict(tenant.annotations)
    if tenant.trial_days:
        ends = now + timedelta(days=tenant.trial_days)
        return annotations | {names.SUBSCRIPTION: "trialing", names.ENDS_AT: ends.date().isoformat()}
    if tenant.days_suspended:
        since = format_time(now - timedelta(days=tenant.days_suspended))
        annotations |= {names.SUBSCRIPTION: "suspended", names.SUSPENDED_AT: since}
    if tenant.addons:
        annotations[names.ADDONS] = json.dumps([{"addonId": id_, "quantity": n} for id_, n in tenant.addons.items()])
    customer = stripe.add_customer(metadata={"organization": name})["id"]
    bought = {tenant.plan: 1, **tenant.addons}
    items = [stripe.item(f"price_{id_.replace('-', '_')}", quantity) for id_, quantity in bought.items()]
    subscription = stripe.subscribe(customer, items, metadata={"organization": name}, **tenant.at_stripe)
    return annotations | {CUSTOMER_ID: customer} | ({SUBSCRIPTION_ID: subscription} if annotations else {})


def _gateway() -> FastAPI:
    buckets = [
        {"bucket": name, "owner": name, "usage": {"rgw.main": {"size_actual": tenant.s3_gibibytes * 2**30}}}
        for name, tenant in TENANTS.items()
    ]
    app = FastAPI()
    app.get("/admin/bucket")(lambda: buckets)
    return app

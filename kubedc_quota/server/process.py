"""Runs the server: it listens, reloads its inputs regularly, and finishes the requests under way before it stops."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from kubedc_quota.errors import CannotRunError, QuotaError
from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.admission.app import create_admission_app
from kubedc_quota.server.admission.public_ips import PublicIps
from kubedc_quota.server.admission.witness import Witness
from kubedc_quota.server.app import create_api
from kubedc_quota.server.environment import Environment
from kubedc_quota.server.listener import Listener, Tls
from kubedc_quota.server.payments.choice import Payments
from kubedc_quota.server.payments.sync_timer import keep_in_sync

log = logging.getLogger(__name__)

RELOAD_SECONDS = 5


def run_server(
    accounts: Accounts,
    environment: Environment,
    host: str,
    port: int,
    admission: tuple[int, Tls] | None,
    stop: threading.Event,
) -> None:
    """Serves until `stop` is set. `admission` is the port and certificate of the public-IP webhook, if it is wanted."""
    api = create_api(accounts, environment)
    if not environment.keycloak_url:
        log.warning("KEYCLOAK_URL is not set, so every route that needs a token answers 401.")
    try:
        log.info("The cluster is %s", accounts.cluster.transport.server)
    except CannotRunError as error:
        log.warning("%s Until then, routes that need a cluster answer 503.", error)
    with ExitStack() as listeners:
        reloads: list[Callable[[], None]] = [accounts.reload]
        if admission:
            admission_port, tls = admission
            # With a client CA, the API server is recognized by its certificate, and no witness is needed.
            witness = None if tls.client_ca else Witness(lambda: accounts.cluster)
            if witness:
                reloads.append(witness.register)
                # A failure must not keep the billing API from starting. The first reload tries again, and logs it.
                with suppress(CannotRunError):
                    witness.register()
            app = create_admission_app(PublicIps(lambda: accounts.cluster), witness)
            webhook = listeners.enter_context(Listener(app, host, admission_port, tls))
            reloads.append(webhook.renew_certificate)
            log.info("The public-IP webhook is at %s", webhook.url)
        url = listeners.enter_context(Listener(api, host, port)).url
        log.info("The billing API is at %s/api/docs", url)
        if environment.serves_console:
            log.info("The console is at %s/console/", url)
        _start_sync(api.state.payments, accounts, environment, stop)
        _reload_until_stopped(reloads, stop)


def _start_sync(payments: Payments, accounts: Accounts, environment: Environment, stop: threading.Event) -> None:
    if payments.billing and environment.sync_seconds and accounts.settings.live_organizations:
        # The thread can be a daemon, because a sync that stops between two writes leaves nothing half done.
        arguments = (payments.billing.recorder, environment.sync_seconds, stop)
        threading.Thread(target=keep_in_sync, args=arguments, daemon=True).start()


def _reload_until_stopped(reloads: Sequence[Callable[[], None]], stop: threading.Event) -> None:
    """A fault that lasts is logged only once."""
    reported: set[str] = set()
    while not stop.wait(RELOAD_SECONDS):
        faults = set()
        for reload in reloads:
            try:
                reload()
            except (QuotaError, OSError) as error:
                faults.add(str(error))
        for fault in faults - reported:
            log.error("%s The last good version stays in use.", fault)
        reported = faults

"""`quotactl serve`: starts the billing API, the tenants' console and the public-IP webhook."""

import logging
import os
import signal
import threading
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from kubedc_quota import collector
from kubedc_quota.cli.options import Inputs
from kubedc_quota.errors import CannotRunError

_SERVER_MODULES = ("fastapi", "uvicorn", "jwt", "cryptography", "stripe")
_PANEL = "Public-IP webhook"


def serve(
    inputs: Inputs,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The API's port; 0 picks a free one.")] = 8080,
    tls_cert: Annotated[
        Path | None,
        typer.Option(help="The webhook's certificate. Without one, the webhook is off.", rich_help_panel=_PANEL),
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(help="The certificate's key.", rich_help_panel=_PANEL)] = None,
    client_ca: Annotated[
        Path | None,
        typer.Option(help="Recognize the API server by a client certificate of this CA.", rich_help_panel=_PANEL),
    ] = None,
    admission_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The webhook's port.", rich_help_panel=_PANEL)
    ] = 8443,
) -> None:
    """Serve the billing API, the tenants' console, and the webhook that limits public IPs."""
    if missing := next((name for name in _SERVER_MODULES if not find_spec(name)), None):
        raise CannotRunError(f"serve needs {missing}, which is not installed. Run: pip install 'kubedc-quota[server]'")
    if (tls_cert or tls_key or client_ca) and not (tls_cert and tls_key):
        raise CannotRunError("The public-IP webhook needs a certificate and its key. Give --tls-cert and --tls-key.")

    from kubedc_quota.run.fleet import connect
    from kubedc_quota.server.accounts import Accounts
    from kubedc_quota.server.environment import read_environment
    from kubedc_quota.server.listener import Tls
    from kubedc_quota.server.process import run_server

    collector.for_a_service()
    environment = read_environment(os.environ)
    stack = inputs.stack()
    accounts: Accounts = Accounts(stack, lambda: connect(stack.settings), inputs.clock(lambda: accounts.cluster_time()))
    admission = (admission_port, Tls(tls_cert, tls_key, client_ca)) if tls_cert and tls_key else None

    # Only this package logs at INFO. At that level, the Stripe SDK would log parts of Stripe's replies.
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    logging.getLogger("kubedc_quota").setLevel(logging.INFO)
    stop = threading.Event()
    for stop_signal in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop_signal, lambda *_: stop.set())
    run_server(accounts, environment, host, port, admission, stop)


COMMANDS: tuple[Callable[..., None], ...] = (serve,)

"""`quotactl billing`: the commands that talk to the payment provider."""

import logging
import os
from importlib.util import find_spec
from typing import Annotated

import typer

from kubedc_quota.cli.options import Format, Inputs, Output
from kubedc_quota.cli.output import FINDINGS, print_json
from kubedc_quota.errors import CannotRunError


def sync(
    inputs: Inputs,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Report what differs, and change nothing.")] = False,
    allow_suspending: Annotated[
        int, typer.Option(metavar="COUNT", min=0, help="Confirm that this many organizations may be suspended at once.")
    ] = 0,
    output: Output = Format.TEXT,
) -> None:
    """Compare the Organizations' annotations with Stripe, and correct the annotations that differ."""
    if not find_spec("stripe"):
        raise CannotRunError(
            "billing sync needs stripe, which is not installed. Run: pip install 'kubedc-quota[server]'"
        )

    from kubedc_quota.run.fleet import connect
    from kubedc_quota.server.accounts import Accounts
    from kubedc_quota.server.environment import read_stripe_account
    from kubedc_quota.server.errors import ApiError
    from kubedc_quota.server.payments import sync as syncing
    from kubedc_quota.server.payments.recorder import Recorder
    from kubedc_quota.server.payments.stripe_provider import StripeProvider

    account = read_stripe_account(os.environ)
    stack = inputs.stack()
    if not stack.settings.live_organizations:
        raise CannotRunError(
            "This stack reads its organizations from files, which a sync cannot correct. Set organizations to cluster."
        )
    logging.basicConfig(format="%(message)s")
    accounts = Accounts(stack, lambda: connect(stack.settings), inputs.now)
    recorder = Recorder(accounts, StripeProvider(account, "", lambda: accounts.catalogue))
    try:
        report = syncing.sync(recorder, dry_run=dry_run, allow_suspending=allow_suspending)
    except ApiError:
        raise CannotRunError(
            "Stripe could not be read, so nothing was changed. Check STRIPE_SECRET_KEY and the network."
        ) from None
    if output is Format.JSON:
        counts = {"organizations": report.organizations, "subscriptions": report.subscriptions}
        findings = [finding.as_json() for finding in report.findings]
        mended = [finding.as_json() for finding in report.fixed]
        print_json({"clean": not findings, **counts, "findings": findings, "mended": mended})
    else:
        lines = [f"{'corrected':<21}{finding}" for finding in report.fixed]
        lines += [f"{finding.type:<21}{finding}" for finding in report.findings]
        print("\n".join([*lines, str(report)]))
    raise typer.Exit(FINDINGS if report.findings else 0)

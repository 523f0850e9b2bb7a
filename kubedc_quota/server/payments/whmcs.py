"""The webhook that our WHMCS module calls. WHMCS cannot be asked, so each call is signed and says when it was made."""

import hashlib
import hmac
import logging
import re
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from kubedc_quota.cluster.subscriptions import Changes, annotate
from kubedc_quota.errors import quote
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Addon
from kubedc_quota.quota.fields import parse_count, parse_flag, parse_name
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.locks import OrganizationLocks
from kubedc_quota.server.payments.annotations import (
    SUBSCRIPTION_ID,
    granted_addons,
    plan_annotations,
    require_live,
    suspension,
)
from kubedc_quota.server.payments.fit import entitlement_on, require_fit
from kubedc_quota.server.payments.recorder import describe
from kubedc_quota.sources.notes import Note

log = logging.getLogger(__name__)

SIGNATURE_HEADER = "x-kubedc-signature"
SIGNATURE_SECONDS = 300

SERVICE_ID = "billing.kube-dc.com/whmcs-service-id"
CLIENT_ID = "billing.kube-dc.com/whmcs-client-id"
TERMINATED = "billing.kube-dc.com/whmcs-terminated"
# With one sequence for both, a change of package that overtakes a suspension would make the suspension look stale.
STATE_SEQUENCE = "billing.kube-dc.com/whmcs-state-sequence"
PACKAGE_SEQUENCE = "billing.kube-dc.com/whmcs-package-sequence"


class Call(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, strict=True)

    action: Literal["create", "suspend", "unsuspend", "terminate", "change-package", "renew"]
    service_id: str = Field(pattern=r"^[1-9][0-9]{0,17}$")
    client_id: str = Field(default="", pattern=r"^[0-9]{0,18}$")
    organization: str
    sequence: int = Field(gt=0, lt=2**63)
    """Microseconds since 1970, by WHMCS's clock."""
    plan: str = ""
    options: dict[str, str] = Field(default_factory=dict, max_length=200)


class Whmcs:
    def __init__(self, accounts: Accounts, secret: str) -> None:
        self._accounts, self._secret = accounts, secret.encode()
        self._locks = OrganizationLocks(timeout_seconds=20)

    def receive(self, body: bytes, headers: Mapping[str, str]) -> None:
        self._verify(body, headers.get(SIGNATURE_HEADER, ""))
        call = _parse(body)
        require_live(self._accounts.settings)
        changes: Changes = {}

        def decide(annotations: Mapping[str, str]) -> Changes:
            nonlocal changes
            wanted = self._changes(call, self._accounts.annotated(call.organization, annotations))
            changes = {key: new for key, new in wanted.items() if annotations.get(key) != new}
            note = Note("provider", "WHMCS", f"Service {call.service_id}: {call.action}")
            return self._accounts.with_note(annotations, changes, note)

        if self._accounts.find(call.organization) is None:
            raise ApiError(
                ErrorCode.NOT_FOUND, f"There is no organization {call.organization}. Create it in Kube-DC first."
            )
        with self._locks.locked(call.organization):
            annotate(self._accounts.cluster, call.organization, decide)
        log.info(
            "WHMCS service %s, %s %s: %s",
            call.service_id,
            call.action,
            call.organization,
            describe(changes) or "no change",
        )

    def _verify(self, body: bytes, signature: str) -> None:
        found = re.fullmatch(r"t=(\d{1,12}),v1=([0-9a-f]{64})", signature, re.ASCII)
        if not (
            found
            and hmac.compare_digest(
                found[2], hmac.new(self._secret, f"{found[1]}.".encode() + body, hashlib.sha256).hexdigest()
            )
            and abs(time.time() - int(found[1])) <= SIGNATURE_SECONDS
        ):
            message = (
                f"The signature is missing, wrong or over {SIGNATURE_SECONDS} s off. "
                "Check that the server's access hash in WHMCS is WHMCS_WEBHOOK_SECRET, and both clocks."
            )
            raise ApiError(ErrorCode.BAD_SIGNATURE, message)

    def _changes(self, call: Call, account: Account) -> Changes:
        annotations = account.annotations
        is_about_state = call.action in ("create", "suspend", "unsuspend", "terminate")
        sets_state = is_about_state and _is_newer(call, annotations, STATE_SEQUENCE)
        sets_package = call.action in ("create", "change-package") and _is_newer(call, annotations, PACKAGE_SEQUENCE)
        if annotations.get(SERVICE_ID) != call.service_id:
            _require_free(call, account, is_newer=sets_state)
        elif annotations.get(TERMINATED) and call.action != "create":
            if sets_state and call.action == "unsuspend":
                raise ApiError(ErrorCode.NOT_SUBSCRIBED, "This service was terminated. Run Create to start it again.")
            return {STATE_SEQUENCE: str(call.sequence)} if sets_state and call.action == "terminate" else {}
        changes: dict[str, str | None] = {}
        if sets_package:
            changes |= {**self._package(call, account), PACKAGE_SEQUENCE: str(call.sequence)}
        if sets_state:
            changes |= {**self._state(call, annotations), STATE_SEQUENCE: str(call.sequence)}
            changes |= {SERVICE_ID: call.service_id, CLIENT_ID: call.client_id or annotations.get(CLIENT_ID)}
            changes[TERMINATED] = "true" if call.action == "terminate" else None
        return changes

    def _state(self, call: Call, annotations: Mapping[str, str]) -> Changes:
        if call.action == "suspend":
            return suspension(annotations, self._accounts.now())
        if call.action == "terminate":
            return {names.SUBSCRIPTION: State.CANCELED.value}
        return {names.SUBSCRIPTION: State.ACTIVE.value, names.SUSPENDED_AT: None, names.ENDS_AT: None}

    def _package(self, call: Call, account: Account) -> Changes:
        catalogue = self._accounts.catalogue
        if call.plan not in catalogue.plans:
            raise ApiError(
                ErrorCode.NOT_ON_SALE, f"The product's Plan setting: {unknown('plan', call.plan, catalogue.plans)}"
            )
        by_option = {_option_of(addon): id_ for id_, addon in catalogue.addons.items() if _option_of(addon)}
        options = {name.strip().casefold(): value for name, value in call.options.items()}
        addons = granted_addons(account.annotations, lambda addon: bool(options) and addon in by_option.values())
        for name in options.keys() & by_option:
            if count := _quantity(name, options[name]):
                addons[by_option[name]] = count
        # An organization with no quota has no measured usage, and must not stay unlimited.
        if account.entitlement and account.entitlement.plan:
            target = entitlement_on(self._accounts, replace(account.organization, addons=addons), call.plan)
            require_fit(self._accounts, account, target)
        return plan_annotations(call.plan, addons, catalogue)


def _parse(body: bytes) -> Call:
    try:
        call = Call.model_validate_json(body)
        parse_name(call.organization)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, fault['loc']))[:70]}: {fault['msg']}." for fault in error.errors()[:3])
        raise ApiError(ErrorCode.INVALID_REQUEST, f"This is no call of the kubedc module. {' '.join(faults)}") from None
    except ValueError as error:
        raise ApiError(ErrorCode.INVALID_REQUEST, f"The service's field Organization: {error}") from None
    # One call from the future would make every later one look stale.
    if call.sequence > (time.time() + SIGNATURE_SECONDS) * 1e6:
        raise ApiError(ErrorCode.INVALID_REQUEST, "The call's sequence is in the future. Send microseconds since 1970.")
    return call


def _is_newer(call: Call, annotations: Mapping[str, str], key: str) -> bool:
    last = annotations.get(key, "")
    return not re.fullmatch(r"[0-9]{1,19}", last) or call.sequence > int(last)


def _require_free(call: Call, account: Account, *, is_newer: bool) -> None:
    """Refuses to link a service to an organization that its client does not own.

    A client can type any organization's name, and could then stop its workloads. So only the operator's annotation says
    who owns an organization, even one that is on trial or has no subscription.
    """
    annotations, name = account.annotations, account.name
    if call.action != "create":
        raise ApiError(
            ErrorCode.NOT_SUBSCRIBED, f"{name} is not this service's. Check the field Organization, and run Create."
        )
    if SERVICE_ID in annotations:
        is_free = is_newer and TERMINATED in annotations
    else:
        state = account.organization.subscription
        is_free = state in (State.NONE, State.TRIALING) and SUBSCRIPTION_ID not in annotations
    if not is_free:
        fix = f"If it is this service's, set its annotation {SERVICE_ID} to {call.service_id}."
        raise ApiError(ErrorCode.ALREADY_SUBSCRIBED, f"{name} has another subscription. {fix}")
    if not call.client_id or annotations.get(CLIENT_ID) != call.client_id:
        fix = f"If the client owns it, set its annotation {CLIENT_ID} to {call.client_id or 'the id of the client'}."
        raise ApiError(ErrorCode.NOT_LINKED, f"{name} is not linked to this client. {fix} Then run Create again.")


def _option_of(addon: Addon) -> str:
    whmcs = addon.providers and addon.providers.whmcs
    return whmcs.configurable_option_name.casefold() if whmcs else ""


def _quantity(option: str, value: str) -> int:
    """Reads the value of a configurable option of the type Quantity or Yes/No."""
    try:
        return parse_count(value.strip() or 0) if not value.strip().isalpha() else int(parse_flag(value))
    except ValueError:
        message = (
            f"The option {quote(option)} is {quote(value)}, which is no quantity. Make it a Quantity or Yes/No option."
        )
        raise ApiError(ErrorCode.INVALID_REQUEST, message) from None

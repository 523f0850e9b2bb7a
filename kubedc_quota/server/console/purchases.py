"""Plans and add-ons. Each purchase is shown first, with its limits, its price and what would not fit."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus

from fastapi import APIRouter, Response

from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fields import parse_count
from kubedc_quota.quota.limits import LIMIT_RANGE, OBJECT_STORAGE, limits_of
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.server import wording
from kubedc_quota.server.accounts import Account
from kubedc_quota.server.console.alerts import Alert, Button, asking_again, will_not_start
from kubedc_quota.server.console.browser import Form, home_of, leave_for
from kubedc_quota.server.console.failures import failure_words
from kubedc_quota.server.console.visits import Change, Member, Visit
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.annotations import CUSTOMER_ID
from kubedc_quota.server.payments.billing import Preview
from kubedc_quota.server.payments.choice import has_paid_subscription
from kubedc_quota.server.payments.fit import entitlement_on, fit_of
from kubedc_quota.server.payments.offers import MAX_ADDON_QUANTITY, dropped_addons, on_sale
from kubedc_quota.server.payments.pricing import Pricing
from kubedc_quota.server.payments.provider import Cart, Wish

router = APIRouter()

_MAXIMA = [LIMIT_RANGE + field for field in ("maxCPU", "maxMemory", "maxPodCPU", "maxPodMemory", "maxPVCStorage")]


@router.get("/plans")
def compare(visit: Member) -> Response:
    accounts, pricing = visit.services.accounts, visit.pricing()
    account, paid = pricing.account, pricing.subscription
    catalogue, owned, current = accounts.catalogue, account.organization.addons, account.entitlement
    own = current.plan_id if current else None
    plans = {id_: plan for id_, plan in catalogue.plans.items() if plan.on_sale or id_ == own}
    alone = {id_: entitlement_on(accounts, Organization(account.name, id_), id_) for id_ in plans}
    if own:
        alone[own] = entitlement_on(accounts, replace(account.organization, addons={}, grants=()), own)
    addons = on_sale(catalogue.addons) | {id_: addon for id_, addon in catalogue.addons.items() if owned.get(id_)}
    return visit.page(
        "plans.html",
        plans=[(id_, plan, pricing.of_plan(alone[id_]), limits_of(alone[id_])) for id_, plan in plans.items()],
        keys=_compared(visit, *alone.values()),
        has_subscription=bool(pricing.running),
        is_ending=bool(paid and paid.state is State.CANCELING),
        own=own,
        has_deal=account.has_deal,
        state=current and current.state,
        is_subscribed=has_paid_subscription(account),
        has_customer=CUSTOMER_ID in account.annotations,
        can_cancel=not paid.ended if paid else has_paid_subscription(account),
        addons=[(id_, addon, pricing.of_addon(id_), owned.get(id_, 0)) for id_, addon in addons.items()],
        most=MAX_ADDON_QUANTITY,
    )


@router.get("/plans/{plan}")
def review_plan(visit: Member, plan: str, addons: str = "") -> Response:
    return _review(visit, Wish(plan, keep_addons=not addons))


@router.post("/plans/{plan}")
def buy_plan(visit: Change, plan: str, form: Form) -> Response:
    return _buy(visit, Wish(plan, keep_addons=not form.get("addons")), form.get("terms", ""))


@router.get("/addons/{addon}")
def review_addon(visit: Member, addon: str, quantity: str = "1") -> Response:
    return _review(visit, Wish(addon=addon, quantity=_quantity(quantity)))


@router.post("/addons/{addon}")
def buy_addon(visit: Change, addon: str, form: Form) -> Response:
    return _buy(visit, Wish(addon=addon, quantity=_quantity(form.get("quantity", ""))), form.get("terms", ""))


def _buy(visit: Visit, wish: Wish, terms: str) -> Response:
    try:
        checkout = visit.billing.buy(visit.caller, wish, terms, return_url=home_of(visit.request))
    except ApiError as error:
        # The bank wants the payment confirmed, on the provider's page.
        if error.code is ErrorCode.PAYMENT_FAILED and error.details:
            return leave_for(error.details["url"])
        if error.code is ErrorCode.TERMS_CHANGED:
            return _review(visit, wish, error.details["changes"])
        if _is_refusal(error):
            return _review(visit, wish, ["It can no longer be bought as it was shown."])
        raise
    if checkout:
        return leave_for(checkout.url)
    plan = wording.product_name(visit.services.accounts.catalogue.plans, wish.plan)
    return visit.done(f"You are now on {plan}." if plan else "Your add-ons are changed.")


def _review(visit: Visit, wish: Wish, changes: Sequence[str] = ()) -> Response:
    accounts = visit.services.accounts
    preview, refusal = _preview(visit, wish)
    account = preview.purchase.account if preview else visit.account()
    target = preview.purchase.target if preview else visit.services.payments.target(accounts, account, wish)
    pricing, current = visit.pricing(account), account.entitlement
    before = current if current and current.plan and current.state.paying else None
    cart = preview.purchase.subject if preview and isinstance(preview.purchase.subject, Cart) else None
    is_checkout = bool(cart) if preview else visit.sells and not has_paid_subscription(account)
    alerts = [*_obstacles(visit, account, target, preview, refusal), *_losses(pricing, wish, target, preview)]
    return visit.page(
        "review.html",
        409 if changes else 200,
        title=_title(visit, account, wish, target, is_checkout),
        has_changed=bool(changes),
        alerts=[*asking_again("Nothing was bought", changes), *alerts],
        preview=preview,
        is_checkout=is_checkout,
        price=pricing.of_order(target),
        price_now=pricing.billed,
        fields={"quantity": wish.quantity} if wish.addon else {"addons": "" if wish.keep_addons else "no"},
        keys=_compared(visit, before or target, target),
        before=limits_of(before) if before else {},
        after=limits_of(target),
        addons=wording.addon_names(target.organization.addons, accounts.catalogue),
        may_leave_addons=bool(cart and cart.addons),
    )


def _obstacles(
    visit: Visit, account: Account, target: Entitlement, preview: Preview | None, refusal: ApiError | None
) -> Iterator[Alert]:
    accounts = visit.services.accounts
    live = read_live(accounts.cluster, accounts.settings, account.name, footprint=True)
    fit = fit_of(accounts, account, target, live)
    is_blocked = refusal.code is ErrorCode.DOES_NOT_FIT if refusal else not (preview or fit.fits)
    if refusal and not is_blocked:
        buttons = [Button("See the invoice", "/pay")] if refusal.is_about_an_invoice else []
        yield Alert("full", *failure_words(refusal, is_change=False), buttons)
    stopped = live.footprint.saved_replicas if live.footprint else {}
    found = [
        shortfall
        for shortfall in fit.found
        if (is_blocked and shortfall.blocking) or (shortfall.used and shortfall.holder not in stopped)
    ]
    details = wording.shortfalls(found, live.footprint, account.name)
    if is_blocked:
        yield Alert("full", "What you use would not fit", "Free that first, or choose something larger.", (), details)
    elif details:
        text = "What runs would keep running, but could not be started again."
        yield Alert("high", "You would be over a limit", text, (), details)
    yield from will_not_start(accounts, account, target, live)


def _losses(pricing: Pricing, wish: Wish, target: Entitlement, preview: Preview | None) -> Iterator[Alert]:
    """Alerts about what confirming would drop, and about add-ons that a scheduled change will drop later."""
    if dropped := wording.addon_names(dropped_addons(pricing.account, target, wish), pricing.catalogue):
        text = f"You will no longer have {dropped}. You can buy any add-on that is on sale afterwards."
        yield Alert("high", "Your add-ons are not included", text)
    if preview and (payment := preview.purchase.dropped_payment):
        text = f"Confirming this calls off the change that waits for your bank. Its {payment} is then not charged."
        yield Alert("high", "This replaces an earlier change", text)
    if wish.addon and (move := pricing.account.organization.next) and "addons" in move.changes:
        text = f"On {wording.date_of(move.at)} a change that your provider has scheduled replaces all your add-ons."
        yield Alert("high", "Your add-ons are due to change", text)


def _compared(visit: Visit, *entitlements: Entitlement) -> list[str]:
    """The keys of the limits by which a tenant compares plans."""
    keys = dict.fromkeys([*wording.MAIN_LIMITS, *(key for found in entitlements for key in found.hard), *_MAXIMA])
    return [key for key in keys if key != OBJECT_STORAGE or visit.services.accounts.settings.object_store.enabled]


def _preview(visit: Visit, wish: Wish) -> tuple[Preview | None, ApiError | None]:
    if not visit.sells:
        return None, None
    visit.services.gate.reviews.spend(visit.name)
    try:
        return visit.billing.preview(visit.name, wish), None
    except ApiError as error:
        if not _is_refusal(error):
            raise
        return None, error


def _title(visit: Visit, account: Account, wish: Wish, target: Entitlement, is_checkout: bool) -> str:
    if not wish.addon:
        return f"{'Subscribe' if is_checkout else 'Change'} to {wording.plan_name(target)}"
    name = wording.product_name(visit.services.accounts.catalogue.addons, wish.addon)
    verb = "Change to" if account.organization.addons.get(wish.addon) else "Add"
    return f"{verb} {wish.quantity} {wording.TIMES} {name}" if wish.quantity else f"Give up {name}"


def _quantity(text: str) -> int:
    with suppress(ValueError):
        if parse_count(text) <= MAX_ADDON_QUANTITY:
            return parse_count(text)
    raise ApiError(ErrorCode.INVALID_REQUEST, f"The quantity must be a whole number from 0 to {MAX_ADDON_QUANTITY}.")


def _is_refusal(error: ApiError) -> bool:
    """Whether the organization's state forbids the purchase. A review shows the reason in place of its button."""
    is_conflict = error.code.status == HTTPStatus.CONFLICT and error.code is not ErrorCode.PROVIDER_REFUSED
    return is_conflict or error.code is ErrorCode.PAYMENT_DUE

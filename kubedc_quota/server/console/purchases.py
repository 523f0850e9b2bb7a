"""Plans and add-ons. Each purchase is shown first, with its limits, its price and what would not fit."""

from contextlib import suppress
from dataclasses import replace

from fastapi import APIRouter, Response

from kubedc_quota.cluster.inventory import read_live
from kubedc_quota.errors import listing
from kubedc_quota.quota.catalogue import Addon
from kubedc_quota.quota.entitlement import Entitlement, Money
from kubedc_quota.quota.fields import parse_count
from kubedc_quota.quota.fit import Footprint, restart_shortfalls
from kubedc_quota.quota.organization import Organization
from kubedc_quota.reports.wording import UNLIMITED, amount
from kubedc_quota.server.accounts import Account
from kubedc_quota.server.console import wording
from kubedc_quota.server.console.browser import ROOT, Form, leave_for, origin_of
from kubedc_quota.server.console.visits import Change, Member, Visit
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.payments.annotations import CUSTOMER_ID
from kubedc_quota.server.payments.billing import Preview
from kubedc_quota.server.payments.choice import has_paid_subscription
from kubedc_quota.server.payments.fit import entitlement_on, fit_of
from kubedc_quota.server.payments.offers import MAX_ADDON_QUANTITY, dropped_addons, on_sale
from kubedc_quota.server.payments.provider import Cart, Wish

router = APIRouter()

_SAID_BEFORE = {
    ErrorCode.ALREADY_SUBSCRIBED,
    ErrorCode.CURRENCY_MISMATCH,
    ErrorCode.DOES_NOT_FIT,
    ErrorCode.NOT_CHARGEABLE,
    ErrorCode.NOT_SUBSCRIBED,
    ErrorCode.ON_HOLD,
    ErrorCode.PAYMENT_DUE,
    ErrorCode.SUBSCRIPTION_UNREADABLE,
}
"""The refusals that a review shows in place of its button."""


@router.get("/plans")
def compare(visit: Member) -> Response:
    accounts, account = visit.services.accounts, visit.account()
    catalogue, owned, current = accounts.catalogue, account.organization.addons, account.entitlement
    own, is_subscribed = current.plan_id if current else None, has_paid_subscription(account)
    plans = {id_: plan for id_, plan in catalogue.plans.items() if plan.on_sale or id_ == own}
    alone = {id_: entitlement_on(accounts, Organization(account.name, id_), id_) for id_ in plans}
    if own:
        alone[own] = entitlement_on(accounts, replace(account.organization, addons={}, grants=()), own)
    with_s3 = accounts.settings.object_store.enabled
    figures = {id_: wording.limit_figures(each, with_s3=with_s3) for id_, each in alone.items()}
    addons = on_sale(catalogue.addons) | {id_: each for id_, each in catalogue.addons.items() if owned.get(id_)}
    paid = visit.services.payments.subscription_of(account)
    is_billed = is_subscribed and visit.services.payments.billing

    def price(listed: Money | None, is_held: bool, paid_for_it: Money | None) -> Money | None:
        """What it holds stays at the price that it was bought at. The catalogue has only one currency."""
        if is_billed and is_held:
            return paid_for_it
        return None if is_billed and paid and listed and paid.currency not in ("", listed.currency) else listed

    def addon_price(id_: str) -> Money | None:
        is_held = id_ in paid.addon_prices if paid else bool(owned.get(id_))
        return price(_listed_price(addons[id_], current), is_held, paid.addon_prices.get(id_) if paid else None)

    return visit.page(
        "plans.html",
        plans=[
            (id_, plan, price(alone[id_].price, id_ == own, paid.plan_price if paid else None))
            for id_, plan in plans.items()
        ],
        figures=figures,
        labels=list(dict.fromkeys(name for each in figures.values() for name in each)),
        own=own,
        has_deal=account.has_deal,
        state=current and current.state,
        is_subscribed=is_subscribed,
        has_customer=CUSTOMER_ID in account.annotations,
        can_cancel=not paid.ended if paid else is_subscribed,
        addons=[(id_, each, addon_price(id_), _gives(each), owned.get(id_, 0)) for id_, each in addons.items()],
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


def home_of(visit: Visit) -> str:
    return f"{origin_of(visit.request)}{ROOT}/"


def _buy(visit: Visit, wish: Wish, terms: str) -> Response:
    try:
        checkout = visit.billing.buy(visit.caller, wish, terms, return_url=home_of(visit))
    except ApiError as error:
        # The bank wants the payment confirmed, on the provider's page.
        if error.code is ErrorCode.PAYMENT_FAILED and error.details:
            return leave_for(error.details["url"])
        if error.code is ErrorCode.TERMS_CHANGED:
            return _review(visit, wish, error.details["changes"])
        if error.code in _SAID_BEFORE:
            return _review(visit, wish, ["It can no longer be bought as it was shown."])
        raise
    if checkout:
        return leave_for(checkout.url)
    plan = visit.services.accounts.catalogue.plans.get(wish.plan)
    return visit.done(f"You are now on {plan.display_name or wish.plan}." if plan else "Your add-ons are changed.")


def _review(visit: Visit, wish: Wish, changes: list[str] | None = None) -> Response:
    accounts, (preview, refusal) = visit.services.accounts, _preview(visit, wish)
    account = preview.purchase.account if preview else visit.account()
    target = preview.purchase.target if preview else visit.services.payments.target(accounts, account, wish)
    live, current = read_live(accounts.cluster, accounts.settings, account.name, footprint=True), account.entitlement
    fit, footprint = fit_of(accounts, account, target, live), live.footprint or Footprint()
    is_blocked = refusal.code is ErrorCode.DOES_NOT_FIT if refusal else not (preview or fit.fits)
    with_s3, catalogue = accounts.settings.object_store.enabled, accounts.catalogue
    before = (
        wording.limit_figures(current, with_s3=with_s3) if current and current.plan and current.state.paying else {}
    )
    after = wording.limit_figures(target, with_s3=with_s3)
    is_checkout = (
        isinstance(preview.purchase.of, Cart) if preview else visit.sells and not has_paid_subscription(account)
    )
    return visit.page(
        "review.html",
        409 if changes else 200,
        title=_title(visit, account, wish, target, is_checkout),
        changes=changes,
        preview=preview,
        refusal=refusal if refusal and not is_blocked else None,
        is_checkout=is_checkout,
        list_price=None if visit.sells else target.price,
        price_now=visit.services.payments.monthly_price(account) if has_paid_subscription(account) else None,
        fields={"quantity": wish.quantity} if wish.addon else {"addons": "" if wish.keep_addons else "no"},
        limits=[(name, before.get(name, UNLIMITED) if before else "", figure) for name, figure in after.items()],
        addons=wording.addon_names(target.organization.addons, catalogue),
        dropped=wording.addon_names(dropped_addons(account, target, wish), catalogue),
        may_leave_addons=bool(preview and isinstance(preview.purchase.of, Cart) and preview.purchase.of.addons),
        blocking=[
            wording.shortfall(each) for each in fit.found if is_blocked and (each.blocking or each.used is not None)
        ],
        exceeding=[wording.shortfall(each) for each in fit.found if not is_blocked and each.used is not None],
        no_room=list(map(wording.shortfall, restart_shortfalls(target, footprint))),
        stopped=listing(map(str, footprint.saved_replicas), 10),
        day=wording.day,
    )


def _preview(visit: Visit, wish: Wish) -> tuple[Preview | None, ApiError | None]:
    if not visit.sells:
        return None, None
    visit.services.gate.reviews.spend(visit.name)
    try:
        return visit.billing.preview(visit.name, wish), None
    except ApiError as error:
        if error.code not in _SAID_BEFORE:
            raise
        return None, error


def _title(visit: Visit, account: Account, wish: Wish, target: Entitlement, is_checkout: bool) -> str:
    if not wish.addon:
        return f"{'Subscribe' if is_checkout else 'Change'} to {wording.plan_name(target)}"
    name = visit.services.accounts.catalogue.addons[wish.addon].display_name or wish.addon
    verb = "Change to" if account.organization.addons.get(wish.addon) else "Add"
    return f"{verb} {wish.quantity} {wording.TIMES} {name}" if wish.quantity else f"Give up {name}"


def _quantity(text: str) -> int:
    with suppress(ValueError):
        if (quantity := parse_count(text)) <= MAX_ADDON_QUANTITY:
            return quantity
    raise ApiError(ErrorCode.INVALID_REQUEST, f"The quantity must be a whole number from 0 to {MAX_ADDON_QUANTITY}.")


def _listed_price(addon: Addon, current: Entitlement | None) -> Money | None:
    currency = addon.currency or (current and current.plan and current.plan.currency)
    return Money(addon.price, currency) if addon.price is not None and currency else None


def _gives(addon: Addon) -> list[str]:
    amounts = {"cpu": addon.cpu, "memory": addon.memory, "storage": addon.storage, **addon.extra_quota}
    return [f"{wording.label(key)} +{amount(each)}" for key, each in amounts.items() if each]

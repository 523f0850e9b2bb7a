"""How this tenant can get more of something. No page names a way that would be refused."""

from collections.abc import Collection
from typing import NamedTuple

from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.payments.fit import entitlement_on, with_addon
from kubedc_quota.server.payments.offers import on_sale
from kubedc_quota.server.payments.provider import ProviderSubscription


class Remedy(NamedTuple):
    words: str
    """The end of a sentence that starts with "Free some, or"."""
    is_for_sale: bool = False


ASK = Remedy("ask your provider for more")


def way_to_more(
    keys: Collection[str], accounts: Accounts, account: Account, paid: ProviderSubscription | None
) -> Remedy:
    """`keys` go by the names of `Limits`."""
    organization, current, catalogue = account.organization, account.entitlement, accounts.catalogue
    if not (current and (plan := current.plan_id)) or organization.hold or (paid and paid.on_credit):
        return ASK
    before = limits_of(current)

    def gives_more(other: Entitlement) -> bool:
        after = limits_of(other)
        return any(key in before and (key not in after or after[key] > before[key]) for key in keys)

    plans = (
        [] if account.has_deal else [entitlement_on(accounts, organization, id_) for id_ in on_sale(catalogue.plans)]
    )
    more = (with_addon(organization, id_, organization.addons.get(id_, 0) + 1) for id_ in on_sale(catalogue.addons))
    ways = ["move to a larger plan"] * any(map(gives_more, plans))
    ways += ["buy an add-on"] * any(gives_more(entitlement_on(accounts, each, plan)) for each in more)
    return Remedy(" or ".join(ways), is_for_sale=True) if ways else ASK

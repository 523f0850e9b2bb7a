"""Which Stripe price stands for which plan or add-on."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from kubedc_quota.errors import Problem, listing, quote
from kubedc_quota.quota.catalogue import Catalogue, Product
from kubedc_quota.quota.entitlement import Money
from kubedc_quota.quota.kinds import dig
from kubedc_quota.server.environment import PRICE_PREFIX

# Stripe counts in a currency's smallest unit.
_DECIMALS = {
    **dict.fromkeys("BIF CLP DJF GNF JPY KMF KRW MGA PYG RWF VND VUV XAF XOF XPF".split(), 0),  # noqa: SIM905
    **dict.fromkeys(("BHD", "JOD", "KWD", "OMR", "TND"), 3),
}
_MONTHS = {"month": 1, "year": 12}


def money_of(units: object, currency: str) -> Money:
    return Money(Decimal(str(units)).scaleb(-_DECIMALS.get(currency.upper(), 2)), currency.upper())


def _amount(price: Mapping[str, Any], currency: str = "") -> Money | None:
    """None for a price with tiers, or with no figure in that currency."""
    currency = currency or price.get("currency") or ""
    terms = price if currency == price.get("currency") else dig(price, "currency_options", currency) or {}
    units = terms.get("unit_amount_decimal") or terms.get("unit_amount")
    return None if units is None or not currency else money_of(units, currency)


def months_of(price: Mapping[str, Any]) -> int:
    """The months between two charges, or 0 unless the price recurs in whole months."""
    return _MONTHS.get(dig(price, "recurring", "interval"), 0) * int(dig(price, "recurring", "interval_count") or 1)


def per_month(money: Money, months: int) -> Money:
    return Money(round(money.amount / months, 2), money.currency) if months > 1 else money


def monthly_amount(price: Mapping[str, Any], currency: str) -> Money | None:
    money, months = _amount(price, currency), months_of(price)
    return per_month(money, months) if money and months else None


class Article(NamedTuple):
    """A plan or an add-on. The two may share an id, so the catalogue's section is part of the name."""

    section: Literal["plans", "addons"]
    id: str

    @property
    def variable(self) -> str:
        return PRICE_PREFIX + re.sub(r"[^A-Z0-9]", "_", self.id.upper())

    def __str__(self) -> str:
        return f"{self.section}.{self.id}"


class Prices:
    def __init__(self, catalogue: Catalogue, variables: Mapping[str, str]) -> None:
        self.products: dict[Article, Product] = {
            **{Article("plans", id_): plan for id_, plan in catalogue.plans.items()},
            **{Article("addons", id_): addon for id_, addon in catalogue.addons.items()},
        }
        self._prices: dict[Article, list[str]] = {}
        self._articles: defaultdict[str, set[Article]] = defaultdict(set)
        for article, product in self.products.items():
            listed = product.providers.stripe.price_id if product.providers and product.providers.stripe else ""
            # New buyers pay the first price. The others are earlier prices, which some subscribers still pay.
            self._prices[article] = re.findall(r"[^,\s]+", f"{listed},{variables.get(article.variable, '')}")
            for price in self._prices[article]:
                self._articles[price].add(article)

    def price_of(self, article: Article) -> str | None:
        prices = self._prices.get(article)
        return prices[0] if prices and self.article_of(prices[0]) else None

    def article_of(self, price: str) -> Article | None:
        articles = self._articles.get(price, set())
        return next(iter(articles)) if len(articles) == 1 else None

    @property
    def sold(self) -> dict[str, Article]:
        """The prices that a new buyer pays."""
        prices = {article: self.price_of(article) for article, product in self.products.items() if product.on_sale}
        return {price: article for article, price in prices.items() if price}

    def differences(self, article: Article, price: Mapping[str, Any] | None) -> Iterator[str]:
        """How Stripe's price differs from the catalogue. Each completes a sentence that starts with the price's id."""
        if price is None:
            yield f"is the price of {article}, and Stripe does not know it. Check {article.variable} and the key."
            return
        product, charged = self.products[article], _amount(price)
        if price.get("active") is False:
            yield f"is archived, so {article} cannot be bought. Give it a price that is active."
        if months_of(price) != 1:
            count, interval = (dig(price, "recurring", key) for key in ("interval_count", "interval"))
            every = f"every {count or 1} {interval}" if interval else "once"
            yield f"is charged {every}, but {article} is priced by the month. Give it a monthly price."
        if product.price is not None and (
            charged is None or charged.amount != product.price or product.currency not in (None, charged.currency)
        ):
            listed = str(Money(product.price, product.currency or "")).strip()
            yield f"charges {charged or 'by tiers'}, but the catalogue has {article} at {listed}. Make them equal."

    def problems(self) -> Iterator[Problem]:
        for article, product in self.products.items():
            if product.on_sale and not self._prices[article]:
                fix = f"Set it to the Stripe price of {article}, or give that `selfService: false`."
                yield Problem("environment", 0, article.variable, f"is not set. {fix}")
        for price, articles in self._articles.items():
            if len(articles) > 1:
                message = f"{quote(price, 40)} is the price of {listing(map(str, articles))}. Give each its own."
                yield Problem("environment", 0, min(articles).variable, message)

"""Which Stripe price stands for which plan or add-on."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from kubedc_quota.errors import Problem, listing, quote
from kubedc_quota.quota.catalogue import Catalogue, Product
from kubedc_quota.server.environment import PRICE_PREFIX


class Article(NamedTuple):
    section: Literal["plans", "addons"]
    id: str

    @property
    def variable(self) -> str:
        return PRICE_PREFIX + re.sub(r"[^A-Z0-9]", "_", self.id.upper())

    def __str__(self) -> str:
        return f"{self.section}.{self.id}"


class Prices:
    def __init__(self, catalogue: Catalogue, variables: Mapping[str, str]) -> None:
        self._products: dict[Article, Product] = {
            **{Article("plans", id_): plan for id_, plan in catalogue.plans.items()},
            **{Article("addons", id_): addon for id_, addon in catalogue.addons.items()},
        }
        self._prices: dict[Article, list[str]] = {}
        self._articles: defaultdict[str, set[Article]] = defaultdict(set)
        for article, product in self._products.items():
            listed = product.providers.stripe.price_id if product.providers and product.providers.stripe else ""
            # The first is sold. The others are earlier prices, which some subscribers still pay.
            self._prices[article] = re.findall(r"[^,\s]+", f"{listed},{variables.get(article.variable, '')}")
            for price in self._prices[article]:
                self._articles[price].add(article)

    def price_of(self, article: Article) -> str | None:
        prices = self._prices.get(article)
        return prices[0] if prices and self.article_of(prices[0]) else None

    def article_of(self, price: str) -> Article | None:
        articles = self._articles.get(price, set())
        return next(iter(articles)) if len(articles) == 1 else None

    def problems(self) -> Iterator[Problem]:
        for article, product in self._products.items():
            if product.on_sale and not self._prices[article]:
                fix = f"Set it to the Stripe price of {article}, or give that `selfService: false`."
                yield Problem("environment", 0, article.variable, f"is not set. {fix}")
        for price, articles in self._articles.items():
            if len(articles) > 1:
                message = f"{quote(price, 40)} is the price of {listing(map(str, articles))}. Give each its own."
                yield Problem("environment", 0, min(articles).variable, message)

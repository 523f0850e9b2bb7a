"""Sums of money, rounded to their currency's smallest unit. The arithmetic is exact until that rounding."""

import math
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from iso4217 import Currency

from kubedc_quota.quota.entitlement import Money


class Amount(NamedTuple):
    """A sum that is charged. Unlike a price, an amount is rounded."""

    value: Decimal
    currency: str

    @property
    def figure(self) -> str:
        return f"{self.value:f}"

    def __str__(self) -> str:
        return f"{self.value:,f} {self.currency}"


def decimals_of(currency: str) -> int:
    """A catalogue may use any three letters. A code that ISO 4217 lacks, or gives no minor unit, gets 2 decimals."""
    try:
        decimals = Currency(currency).exponent
    except ValueError:
        decimals = None
    return 2 if decimals is None else decimals


def share_of(price: Money, share: Fraction) -> Amount:
    """That share of the price, rounded half up."""
    decimals = decimals_of(price.currency)
    units = math.floor(Fraction(price.amount) * share * 10**decimals + Fraction(1, 2))
    return Amount(Decimal(f"{units}E-{decimals}"), price.currency)


def totals_of(amounts: Iterable[Amount | None]) -> list[Amount]:
    sums: defaultdict[str, Decimal] = defaultdict(Decimal)
    for amount in filter(None, amounts):
        sums[amount.currency] += amount.value
    return [Amount(value, currency) for currency, value in sorted(sums.items())]

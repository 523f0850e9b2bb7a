"""Reads money as spreadsheets spell it: an amount, with the currency and the period that may stand beside it."""

import re
import unicodedata
from typing import NamedTuple

from iso4217 import Currency

from kubedc_quota.errors import quote

_DOLLARS = ("USD", "CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN", "ARS", "CLP", "COP")
_MARKS = {
    **dict.fromkeys(("€", "EURO", "EUROS"), ("EUR",)),
    **dict.fromkeys(("KR", "KR."), ("SEK", "NOK", "DKK", "ISK")),
    **dict.fromkeys(("C$", "CA$"), ("CAD",)),
    **dict.fromkeys(("A$", "AU$"), ("AUD",)),
    "$": _DOLLARS,
    "US$": ("USD",),
    "NZ$": ("NZD",),
    "S$": ("SGD",),
    "HK$": ("HKD",),
    "R$": ("BRL",),
    "£": ("GBP",),
    "¥": ("JPY", "CNY"),
    "₹": ("INR",),
    "₩": ("KRW",),
    "₴": ("UAH",),
    "ZŁ": ("PLN",),
    "KČ": ("CZK",),
    "FR.": ("CHF",),
}
CURRENCY_MARKS = frozenset({*_MARKS, *(code for codes in _MARKS.values() for code in codes)})
"""The currency symbols that we know, and the codes that they can stand for, all in upper case."""
CURRENCY_CODES = frozenset(currency.code for currency in Currency)

_MARK = "|".join([*map(re.escape, sorted(_MARKS, key=len, reverse=True)), "[a-z]{3}"])
_MONTHLY = re.compile(r"(per |/ ?|a |1 ?)?(m|mo|mth|month|months|monthly|monat|monatlich|p\.?m)\.?", re.IGNORECASE)
OTHER_PERIOD = re.compile(
    r"\b(\w*annual(ly)?|\w*ennial(ly)?|yearly|quarterly|weekly|daily|hourly|jährlich|p\.a|one[ -]?(time|off)"
    r"|(per |every |/ ?)(year|yr|annum|quarter|week|day|hour|([2-9]|\d\d) months))\b",
    re.IGNORECASE,
)
BARE_PERIOD = re.compile(r"(\d+ ?)?(years?|yrs?|quarters?|qtr|weeks?)|([2-9]|\d\d) ?months", re.IGNORECASE)
_IN_CURRENCY = re.compile(r"\b[Ii]n ([A-Z]{3}\b|[$€£¥])")
_AMOUNT = re.compile(
    rf"({_MARK})? ?(-?[\d.,][\d.,'\u2019 ]*?) ?({_MARK})? ?((?:/|per |p\.)[\w .]+|[a-z]+ly)?", re.IGNORECASE
)


class PriceCell(NamedTuple):
    number: str
    """The amount as an organizations file spells it, with a decimal point and no separators."""
    currencies: tuple[str, ...] = ()
    period: str = ""


def _match_amount(cell: str) -> re.Match[str] | None:
    if len(cell) > 100:
        return None
    return _AMOUNT.fullmatch(" ".join(cell.split()))


def is_amount(cell: str) -> bool:
    return _match_amount(cell) is not None


def currencies_named_in(sentence: str) -> list[str]:
    """The currencies in a text such as `All amounts in USD`."""
    return [mark for mark in _IN_CURRENCY.findall(sentence) if mark in CURRENCY_CODES or mark in _MARKS]


def parse_amount(cell: str) -> PriceCell:
    """Splits a cell such as `1.239,50 €/month`. Raises ValueError for a number like `1.239`, which has two readings."""
    match = _match_amount(cell)
    if match is None:
        return PriceCell(cell)  # Validating the entry reports that this is no number.
    mark_before, digits, mark_after, period = match.groups()
    number = re.sub(r"['\u2019 ]", "", digits)
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number):
        as_thousands = re.sub("[.,]", "", number)
        as_decimal = number.replace(",", ".")
        raise ValueError(f"{quote(cell)} may be {as_thousands} or {as_decimal}. Write it with two decimal places.")
    if grouped := re.fullmatch(r"(\d{1,3}(?:([.,])\d{3})+)(?!\2)([.,]\d+)", number):
        whole, thousands_separator, fraction = grouped.groups()
        number = whole.replace(thousands_separator, "") + fraction
    currencies = tuple(mark for mark in (mark_before, mark_after) if mark)
    return PriceCell(number.replace(",", "."), currencies, period or "")


def can_mean(text: str, currency: str) -> bool:
    """Whether a text such as `€`, `Euro` or `EUR (€)` can stand for the currency. `$` can stand for any dollar."""
    marks = re.findall(r"[^\s()]+", unicodedata.normalize("NFKC", text).upper())
    return all(currency in _MARKS.get(mark, (mark.rstrip("."),)) for mark in marks)


def is_monthly(period: str) -> bool:
    return bool(_MONTHLY.fullmatch(period))

"""Kubernetes quantities: exact, compared by value, and written the way the API server writes them back."""

import math
import re
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import Self

from kubedc_quota.errors import quote

MILLI = Fraction(1, 1000)
MI = 2**20
GI = 2**30
LARGEST = 2**63 - 1
MAX_LENGTH = 64

_NANO = Fraction(1, 10**9)
_BINARY = {f"{prefix}i": 1024**power for power, prefix in enumerate("KMGTPE", start=1)}
_DECIMAL = {
    suffix: Fraction(1000) ** power
    for power, suffix in enumerate(["n", "u", "m", "", "k", "M", "G", "T", "P", "E"], start=-3)
}
_GRAMMAR = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eE]([+-]?\d+)|([KMGTPE]i|[numkMGTPE]?))", re.ASCII)


class QuantityError(ValueError):
    pass


class QuantitySyntaxError(QuantityError):
    pass


@dataclass(frozen=True, order=True, slots=True)
class Quantity:
    value: Fraction
    binary: bool = field(default=False, compare=False)
    """Whether this counts bytes, and so reads best in Mi and Gi."""

    @classmethod
    def parse(cls, text: str | int, *, binary: bool | None = None) -> Self:
        """Read any spelling that Kubernetes accepts. By default it keeps the family of its suffix."""
        text = str(text)
        return cls(_value_of(text), text.endswith("i") if binary is None else binary)

    @classmethod
    def of(cls, value: Fraction | int, *, binary: bool = False) -> Self:
        return cls(Fraction(value), binary)

    def rounded_down(self, step: Fraction | int) -> Self:
        return self.of(self.value // step * step, binary=self.binary)

    @property
    def readable(self) -> str:
        """For a message. Pods of 1.1Gi add up to a figure such as 2791728742400m, which nobody can read."""
        if self.binary and self.value > MI and self.value % MI and self.value % 10**6:
            unit = "Gi" if self.value >= GI else "Mi"
            return f"{float(self.value / _BINARY[unit]):.2f}".rstrip("0").removesuffix(".") + unit
        return str(self)

    def __str__(self) -> str:
        return _canonical(self.value.numerator, self.value.denominator, self.binary)


def same_quantity(left: object, right: object) -> bool:
    """Whether two values from manifests are equal, reading `5000m` and `5` as the same."""
    if left == right:
        return True
    try:
        return _value_of(str(left)) == _value_of(str(right))
    except QuantityError:
        return False


@lru_cache(maxsize=4096)
def _value_of(text: str) -> Fraction:
    if len(text) > MAX_LENGTH:
        raise QuantityError(f"{quote(text, 20)} is longer than {MAX_LENGTH} characters. Use a suffix such as Gi.")
    match = _GRAMMAR.fullmatch(text)
    if not match:
        raise QuantitySyntaxError(f"{quote(text)} is not a Kubernetes quantity.")
    number, exponent, suffix = match.groups()
    if exponent and abs(int(exponent)) > MAX_LENGTH:
        raise QuantityError(f"{quote(text)} is out of range. Keep the exponent within {MAX_LENGTH}.")
    value = Fraction(number) * (Fraction(10) ** int(exponent) if exponent else _BINARY.get(suffix) or _DECIMAL[suffix])
    if abs(value) > LARGEST:
        raise QuantityError(f"{quote(text)} is too large. Kubernetes counts at most 2^63 - 1, just under 8Ei.")
    # Kubernetes rounds anything finer than a nano-unit away from zero.
    magnitude = math.ceil(abs(value) / _NANO) * _NANO
    return magnitude if value >= 0 else -magnitude


@lru_cache(maxsize=4096)
def _canonical(numerator: int, denominator: int, binary: bool) -> str:
    value = Fraction(numerator, denominator)
    if not value:
        return "0"
    decimal = next(f"{value / unit}{suffix}" for suffix, unit in reversed(_DECIMAL.items()) if value % unit == 0)
    if not binary or value % 1024:
        return decimal
    in_bytes = next(f"{value / unit}{suffix}" for suffix, unit in reversed(_BINARY.items()) if value % unit == 0)
    # 2G is also 1953125Ki. The server keeps either, so keep the one that people wrote.
    return in_bytes if value % MI == 0 else min(in_bytes, decimal, key=len)

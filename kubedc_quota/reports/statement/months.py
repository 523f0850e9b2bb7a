"""A calendar month in UTC."""

import re
from datetime import UTC, datetime
from typing import NamedTuple, Self

from kubedc_quota.errors import quote


class Month(NamedTuple):
    year: int
    month: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(2\d{3})[-/.](0?[1-9]|1[0-2])", text.strip(), re.ASCII)
        if not match:
            raise ValueError(f"{quote(text)} is not a month. Write it like 2026-03.")
        return cls(int(match[1]), int(match[2]))

    def plus(self, months: int) -> "Month":
        year, month = divmod(self.year * 12 + self.month - 1 + months, 12)
        return Month(year, month + 1)

    @property
    def start(self) -> datetime:
        return datetime(self.year, self.month, 1, tzinfo=UTC)

    @property
    def end(self) -> datetime:
        return self.plus(1).start

    def __str__(self) -> str:
        return f"{self.year}-{self.month:02}"

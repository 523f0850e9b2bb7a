"""What a benchmark returns: each has a function `run` that gives a list of these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    work: str
    value: float
    unit: str
    """Such as `x kubectl apply`, `MB` or `s`."""
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""
    """The raw figures behind a ratio."""

    @property
    def target(self) -> str:
        if self.at_most is not None:
            return f"<= {self.at_most:g}"
        return "" if self.at_least is None else f">= {self.at_least:g}"

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and self.value > self.at_most
        return too_high or (self.at_least is not None and self.value < self.at_least)


def growth(work: str, seconds: float, seconds_at_a_tenth: float, tenth: int) -> Result:
    """Ten times the fleet may take eleven times as long."""
    detail = f"{seconds:.3g} s against {seconds_at_a_tenth:.3g} s"
    return Result(
        f"{work}, against {tenth} organizations", seconds / seconds_at_a_tenth, "x", at_most=11, detail=detail
    )

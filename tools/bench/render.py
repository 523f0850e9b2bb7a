"""Rendering grows in step with the fleet."""

import tempfile
from pathlib import Path

from tools import ROOT
from tools.bench.measure import Measurement, measure, median
from tools.bench.project import fleet_of, organizations_text
from tools.bench.results import Result


def run() -> list[Result]:
    small, large = _render(1000), _render(10_000)
    detail = f"{large.seconds:.2f} s and {small.seconds:.2f} s"
    return [
        Result("`render`, 10,000 organizations", large.seconds / small.seconds, "x 1,000", at_most=11, detail=detail),
        Result("`render`, 10,000 organizations, memory", large.megabytes, "MB", at_most=500),
    ]


def _render(size: int) -> Measurement:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "organizations.yaml").write_text(organizations_text(fleet_of(size)))
        command = ["quotactl", "render", "--plans", str(ROOT / "plans"), "--organizations", "organizations.yaml"]
        return median([measure(command, folder) for _ in range(3)])

"""The fleets that benchmarks share, since deploying 1,000 organizations takes minutes."""

from contextlib import ExitStack
from typing import Self

from tools import say
from tools.bench import work
from tools.bench.project import Bench
from tools.sandbox.control_plane import Sandbox


class Fleets:
    """Each fleet has a control plane of its own, which runs until the `with` block ends."""

    def __init__(self, size: int, turns: int, *, lived_in: bool = False) -> None:
        self.size, self.turns = size, turns
        self._lived_in = lived_in
        self._benches: dict[int, Bench] = {}
        self._sandboxes = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sandboxes.close()

    def created(self, size: int) -> Bench:
        """The tenants without their quotas, for a benchmark that times the first `up` and so deploys the fleet."""
        say(f"Creating {size} tenants.")
        bench = Bench(self._sandboxes.enter_context(Sandbox()), size, lived_in=self._lived_in)
        bench.await_namespaces()
        self._benches[size] = bench
        return bench

    def deployed(self, size: int) -> Bench:
        """An earlier benchmark may have changed plans and sources, so call `use_files` or `go_live` on it."""
        if size not in self._benches:
            work.up(self.created(size))
        self._benches[size].settle()
        return self._benches[size]

"""`quotactl watch` on a bench's fleet, and changes to time it with."""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.request import urlopen

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, labels_of
from tools import ToolError
from tools.bench.measure import memory_of
from tools.bench.project import STACK, Bench, hrq_key, wait_until


class Watcher:
    def __init__(self, bench: Bench, process: subprocess.Popen[bytes]) -> None:
        self._bench, self.process = bench, process

    def events(self, event: str) -> list[dict[str, Any]]:
        log = (self._bench.folder / "watch.log").read_text()
        if self.process.poll() is not None:
            raise ToolError(f"{log[-3000:]}\nwatch ended with {self.process.returncode}.")
        entries = [json.loads(line) for line in log.split("\n")[:-1] if line.startswith("{")]
        if errors := [each for each in entries if each["level"] == "error"]:
            raise ToolError(f"watch failed: {errors[0]}")
        return [each for each in entries if each["event"] == event]

    def metric(self, name: str) -> float:
        wait_until(lambda: self.events("listening"), 0.1)
        with urlopen(f"http://127.0.0.1:{self.events('listening')[0]['port']}/metrics") as reply:
            lines = reply.read().decode().splitlines()
        return next(float(line.split()[-1]) for line in lines if line.startswith(f"kubedc_quota_{name} "))

    def await_first_pass(self) -> None:
        """Until it has looked at every organization, and written what differed."""
        wait_until(lambda: self.metric("last_success_timestamp_seconds"), 0.5)

    def megabytes(self, field: str = "VmHWM") -> float:
        return memory_of(self.process.pid, field)


@contextmanager
def watching(bench: Bench, *flags: str) -> Iterator[Watcher]:
    command = [*bench.quotactl, "watch", f"--stack={STACK}", "--port=0", *flags]
    environment = {**os.environ, **bench.env}
    with (
        (bench.folder / "watch.log").open("w") as log,
        subprocess.Popen(command, cwd=bench.folder, env=environment, stderr=log) as process,
    ):
        try:
            yield Watcher(bench, process)
        finally:
            process.terminate()


def annotate(bench: Bench, name: str, annotations: dict[str, str]) -> None:
    bench.cluster.patch(ObjectKey(kinds.ORGANIZATION, name, name), {"metadata": {"annotations": annotations}})


def time_to_hrq(bench: Bench, name: str, annotation: str, value: str) -> float:
    """The seconds from setting an annotation until a GET shows it as the HRQ's label."""
    started = time.perf_counter()
    annotate(bench, name, {annotation: value})
    wait_until(lambda: labels_of(bench.cluster.get(hrq_key(name)) or {}).get(annotation) == value, 0.005)
    return time.perf_counter() - started


def change_plan(bench: Bench, name: str) -> float:
    return time_to_hrq(bench, name, names.PLAN_ID, bench.next_plan(name))

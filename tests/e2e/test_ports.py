"""Several sandboxes share one network namespace, and each picks its ports some time before it listens on them."""

import socket
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT
from tools.sandbox.ports import free_port

IN_ANOTHER_PROCESS = "from tools.sandbox.ports import free_port; print(*(free_port() for _ in range(20)))"


def test_a_port_is_given_to_nobody_else_not_even_by_the_kernel():
    ours = {free_port() for _ in range(20)}
    lowest, highest = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    theirs = set(map(int, subprocess.check_output([sys.executable, "-c", IN_ANOTHER_PROCESS], cwd=ROOT).split()))
    assert len(ours | theirs) == 40
    assert not [port for port in ours if lowest <= port <= highest]


def test_a_port_that_is_in_use_is_passed_over(monkeypatch):
    monkeypatch.setattr("tools.sandbox.ports._FIRST", 15_000)
    with socket.create_server(("127.0.0.1", 15_000)):
        assert free_port() == 15_001

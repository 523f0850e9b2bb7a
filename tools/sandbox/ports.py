"""Ports for programs that must be told where to listen."""

import socket
from pathlib import Path

from tools import ToolError

_FIRST = 20_000
_reservations: list[socket.socket] = []


def free_port() -> int:
    """Reserves a port for as long as this process lives, so it is still free for a server that starts late or restarts.

    The port is outside the range from which the kernel serves port 0 and outgoing connections.
    """
    lowest, highest = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    for port in range(_FIRST, 2**16):
        if not lowest <= port <= highest and _reserve(port):
            return port
    raise ToolError(f"No port from {_FIRST} up is free and outside net.ipv4.ip_local_port_range. Narrow that range.")


def _reserve(port: int) -> bool:
    """Reserves the port against other callers of `free_port`, by binding an abstract Unix socket named after it.

    Such a name belongs to the network namespace, as the port does, and is released when its process ends.
    """
    reservation = socket.socket(socket.AF_UNIX)
    try:
        reservation.bind(f"\0kubedc-quota-port-{port}")
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
    except OSError:
        reservation.close()
        return False
    _reservations.append(reservation)
    return True

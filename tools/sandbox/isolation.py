"""Moves this process into a network namespace that has only loopback.

HNC's webhook listens on every interface that it can see, so it would otherwise be reachable from the network.
"""

import ctypes
import fcntl
import os
import signal
import socket
import struct
import sys
from pathlib import Path

from tools import ToolError

_CLONE_NEWUSER, _CLONE_NEWNET = 0x10000000, 0x40000000
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 0x1
_PR_SET_PDEATHSIG = 1

_libc = ctypes.CDLL(None, use_errno=True)


def is_isolated() -> bool:
    return [name for _, name in socket.if_nameindex()] == ["lo"] or os.environ.get("KUBEDC_ISOLATED") == _namespace()


def isolate() -> None:
    """Call this before any thread starts."""
    if sys.platform != "linux":
        raise ToolError("The sandbox needs Linux, for its network namespace.")
    user, group = os.getuid(), os.getgid()
    if _libc.unshare(_CLONE_NEWNET):
        if _libc.unshare(_CLONE_NEWUSER | _CLONE_NEWNET):
            reason = os.strerror(ctypes.get_errno())
            raise ToolError(f"Cannot make a network namespace: {reason}. Allow user namespaces, or run this as root.")
        for name, content in (
            ("setgroups", "deny"),
            ("uid_map", f"{user} {user} 1"),
            ("gid_map", f"{group} {group} 1"),
        ):
            Path("/proc/self", name).write_text(content)
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    os.environ["KUBEDC_ISOLATED"] = _namespace()


def die_with_parent(by: signal.Signals = signal.SIGKILL) -> None:
    """Pass this as `preexec_fn`. The child then ends with its parent, even if the parent gets SIGKILL."""
    _libc.prctl(_PR_SET_PDEATHSIG, by)


def _namespace() -> str:
    return str(Path("/proc/self/ns/net").readlink())

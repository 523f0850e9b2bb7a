"""Skips work that the Pulumi SDK does for every resource and that ours do not need. It is most of a large run's time.

None of it changes what the engine is told, and a test holds that.
"""

import asyncio
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pulumi
from google.protobuf.struct_pb2 import Struct
from pulumi.runtime import rpc, stack

from .objects import KubernetesObject

Function = Callable[..., Any]


def take_shortcuts() -> None:
    """For the rest of this process, since the SDK registers resources after the program's own code has ended."""
    shortcuts: list[tuple[object, str, Function]] = [
        (pulumi.log, "debug", _say_nothing),
        (rpc, "transfer_properties", _make_no_outputs),
        (rpc, "resolve_outputs", _read_nothing_back),
        (stack, "wait_for_rpcs", _wait_once_they_have_begun),
    ]
    for module, name, shortcut in shortcuts:
        # A later SDK that lacks one of these is only slower.
        if (original := getattr(module, name, None)) and not isinstance(original, partial):
            setattr(module, name, partial(shortcut, original))


@contextmanager
def without_stack_traces() -> Iterator[None]:
    """The SDK stores a stack trace with every resource, which slows each run and puts local paths into the state."""
    previous = getattr(sys, "tracebacklimit", 1000)
    sys.tracebacklimit = 1
    try:
        yield
    finally:
        sys.tracebacklimit = previous


def _say_nothing(*_: Any, **__: Any) -> None:
    """Each debug line is a blocking call to the engine, shown or not, and the SDK has four for every resource."""


def _make_no_outputs(original: Function, res: object, props: object, *rest: Any, **named: Any) -> Any:
    return original(res, {} if isinstance(res, KubernetesObject) else props, *rest, **named)


def _read_nothing_back(original: Function, res: object, sent: Struct, live: Struct, *rest: Any, **named: Any) -> Any:
    if isinstance(res, KubernetesObject):
        sent = live = Struct()
    return original(res, sent, live, *rest, **named)


async def _wait_once_they_have_begun(original: Function, *arguments: Any, **named: Any) -> None:
    """If it finds no registration under way, the SDK waits on every output anew as each one resolves: quadratic."""
    await asyncio.sleep(0)
    await original(*arguments, **named)

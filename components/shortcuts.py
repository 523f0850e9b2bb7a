"""Skips work that the Pulumi SDK does for every resource and that ours do not need. It is most of a large run's time.

The engine is told the same as without the shortcuts, apart from stack traces, and a test checks that. The program's
other resources keep their debug lines and stack traces. With an SDK version that was not tested, nothing is skipped.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import orjson
import pulumi
from google.protobuf.struct_pb2 import Struct
from pulumi.runtime import resource, rpc, rpc_manager, stack
from pulumi.runtime.proto import source_pb2

from .objects import LeanResource

Function = Callable[..., Any]

TESTED_SDKS = range(260, 273)
"""The minor versions of Pulumi's SDK 3."""

_IS_OURS = ContextVar("is_ours", default=False)


@contextmanager
def shortcuts() -> Iterator[None]:
    """Applies the shortcuts to the resources that are created in this block, or by a task that is started in it."""
    major, minor, *_ = version("pulumi").split(".")
    if major == "3" and int(minor) in TESTED_SDKS:
        _install()
    token = _IS_OURS.set(True)
    try:
        yield
    finally:
        _IS_OURS.reset(token)


def _install() -> None:
    """The wrappers are never removed, as the SDK registers resources after the program's own code has ended."""
    wrapped: list[tuple[object, str, Function]] = [
        (resource, "_get_stack_trace", _trace_nothing),
        (resource, "create_urn", _join_a_plain_urn),
        (rpc, "serialize_property", _send_plain_data_as_it_is),
        (rpc, "transfer_properties", _make_no_outputs),
        (rpc, "resolve_outputs", _decode_only_what_is_read),
        (stack, "wait_for_rpcs", _wait_once_they_have_begun),
    ]
    for module, name, shortcut in wrapped:
        original = getattr(module, name)
        if not isinstance(original, partial):
            setattr(module, name, partial(shortcut, original))
    for module in (resource, rpc, rpc_manager):
        if vars(module)["log"] is pulumi.log:
            vars(module)["log"] = SimpleNamespace(**{**vars(pulumi.log), "debug": _debug_unless_ours})


def _debug_unless_ours(*arguments: Any, **named: Any) -> None:
    """Each debug line is a blocking call to the engine, even if it is not shown. The SDK logs four per resource."""
    if not _IS_OURS.get():
        pulumi.log.debug(*arguments, **named)


def _trace_nothing(original: Function) -> object:
    """The SDK stores a stack trace with every resource, which slows each run and puts local paths into the state."""
    return source_pb2.StackTrace() if _IS_OURS.get() else original()


def _join_a_plain_urn(original: Function, *parts: Any, **named: Any) -> Any:
    """The SDK computes a URN for every resource, through five outputs, in case there is no engine."""
    if _IS_OURS.get() and len(parts) == 3 and not named and all(isinstance(part, str) and part for part in parts):
        name, type_, parent = parts
        return pulumi.Output.from_input(f"{parent.rpartition('::')[0]}${type_}::{name}")
    return original(*parts, **named)


def _send_plain_data_as_it_is(original: Function, value: object, *rest: Any, **named: Any) -> Any:
    """The SDK searches every leaf for an output. orjson raises on an output, so it shows faster that there is none."""
    _, _, res, translate, typ = (*rest, None, None, None, None, None)[:5]
    if type(value) is dict and typ is None and not named and (isinstance(res, LeanResource) or not (res or translate)):
        with suppress(orjson.JSONEncodeError):
            orjson.dumps(
                value,
                option=orjson.OPT_PASSTHROUGH_DATACLASS
                | orjson.OPT_PASSTHROUGH_DATETIME
                | orjson.OPT_PASSTHROUGH_SUBCLASS,
            )
            return _resolved(value)
    return original(value, *rest, **named)


async def _resolved(value: object) -> object:
    return value


def _make_no_outputs(original: Function, res: object, props: object, *rest: Any, **named: Any) -> Any:
    return original(res, {} if isinstance(res, LeanResource) else props, *rest, **named)


def _decode_only_what_is_read(
    original: Function, res: object, sent: Struct, live: Struct, *rest: Any, **named: Any
) -> None:
    if not isinstance(res, LeanResource):
        original(res, sent, live, *rest, **named)
        return
    res.has_outputs = bool(live.fields)
    if "metadata" in live.fields:
        live.fields["metadata"].struct_value.fields.pop("managedFields", None)
    found = {key: live[key] for key in res.read_back if key in live}
    res.decoded = {key: rpc.unwrap_rpc_secret(rpc.deserialize_property(value, True)) for key, value in found.items()}


async def _wait_once_they_have_begun(original: Function, *arguments: Any, **named: Any) -> None:
    """Lets the registrations start first. If none has, the SDK waits on all outputs again whenever one resolves."""
    await asyncio.sleep(0)
    await original(*arguments, **named)

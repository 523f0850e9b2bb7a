"""Skips work that the Pulumi SDK does for every resource and that ours do not need. It is most of a large run's time.

None of it changes what the engine is told, stack traces aside, and a test shows that.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import orjson
import pulumi
from google.protobuf.struct_pb2 import Struct
from pulumi.runtime import resource, rpc, stack
from pulumi.runtime.proto import source_pb2

from .objects import LeanResource

Function = Callable[..., Any]


def take_shortcuts() -> None:
    """For the rest of this process, since the SDK registers resources after the program's own code has ended."""
    shortcuts: list[tuple[object, str, Function]] = [
        (pulumi.log, "debug", _say_nothing),
        (resource, "_get_stack_trace", _trace_nothing),
        (resource, "create_urn", _join_a_plain_urn),
        (rpc, "serialize_property", _send_plain_data_as_it_is),
        (rpc, "transfer_properties", _make_no_outputs),
        (rpc, "resolve_outputs", _decode_only_what_is_read),
        (stack, "wait_for_rpcs", _wait_once_they_have_begun),
    ]
    for module, name, shortcut in shortcuts:
        # A later SDK that lacks one of these is only slower.
        if (original := getattr(module, name, None)) and not isinstance(original, partial):
            setattr(module, name, partial(shortcut, original))


def _say_nothing(*_: Any, **__: Any) -> None:
    """Each debug line is a blocking call to the engine, shown or not, and the SDK has four for every resource."""


def _trace_nothing(_: Function) -> object:
    """The SDK stores a stack trace with every resource, which slows each run and puts local paths into the state."""
    return source_pb2.StackTrace()


def _join_a_plain_urn(original: Function, *parts: Any, **named: Any) -> Any:
    """The SDK works one out for every resource, through five outputs, in case there is no engine."""
    if len(parts) == 3 and not named and all(isinstance(each, str) and each for each in parts):
        name, type_, parent = parts
        return pulumi.Output.from_input(f"{parent.rpartition('::')[0]}${type_}::{name}")
    return original(*parts, **named)


def _send_plain_data_as_it_is(original: Function, value: object, *rest: Any, **named: Any) -> Any:
    """The SDK looks for an output in every leaf. orjson finds at once that there is none, as it refuses them."""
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
    res.decoded = {key: rpc.unwrap_rpc_secret(rpc.deserialize_property(each, True)) for key, each in found.items()}


async def _wait_once_they_have_begun(original: Function, *arguments: Any, **named: Any) -> None:
    """If it finds no registration under way, the SDK waits on every output anew as each one resolves: quadratic."""
    await asyncio.sleep(0)
    await original(*arguments, **named)

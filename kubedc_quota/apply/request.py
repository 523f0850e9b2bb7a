"""The request that `quotactl apply` sends to the Pulumi program, and the reply: two JSON files in a private folder.

The program plans again, but only for the organizations in the request. The whole fleet would take twice as long.
"""

import json
import os
from functools import cache
from pathlib import Path
from typing import TypedDict

from kubedc_quota import __version__
from kubedc_quota.errors import CannotRunError
from kubedc_quota.run.result import Result
from kubedc_quota.run.summary import left_out, notices

VARIABLE = "KUBEDC_QUOTA_ROLLOUT"
"""The environment variable that gives the program the folder's path."""


class ProgramRequest(TypedDict):
    stack: str
    overrides: list[str]
    now: str | None
    organizations: list[str] | None
    """The organizations to plan for. None means the whole fleet."""
    resources: list[str] | None
    """The names of the resources to register. None means all resources."""
    workloads: list[str] | None
    """The organizations whose `Workloads` to register. None means that the program decides.

    The program's own plan may differ in steps that the checksum leaves out, such as waking a controller. Pulumi fails
    the run if a target is neither in its state nor registered.
    """
    checksum: str
    """The checksum of the changes that `apply` showed to the user."""
    status: dict[str, str]
    """The stack output `status` for each organization that the program does not plan for."""


class ProgramReply(TypedDict, total=False):
    missed: list[str]
    """The objects whose change was not made."""
    lifecycle: list[str]
    warnings: list[str]
    failures: list[str]
    error: str
    """Why the program changed nothing, or why Pulumi failed."""
    exit_code: int


def write_request(folder: Path, request: ProgramRequest) -> None:
    (folder / "request.json").write_text(json.dumps({"version": __version__, "request": request}))


def take_request(stack: str) -> ProgramRequest | None:
    """None unless `quotactl apply` has started this program."""
    return _take(folder, stack) if (folder := os.environ.get(VARIABLE)) else None


@cache
def _take(folder: str, stack: str) -> ProgramRequest:
    """Reads the request and deletes its file, so that only one run can use it.

    A request makes the program register only some resources. In a second run without `--target`, Pulumi would then
    delete all the others.
    """
    try:
        file = Path(folder, "request.json")
        found = json.loads(file.read_text())
        file.unlink()
        request: ProgramRequest = found["request"]
        if (found["version"], request["stack"]) != (__version__, stack):
            raise ValueError("it is for another stack or version")
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise CannotRunError(
            f"{VARIABLE} is for `quotactl apply` to set, and the request that it names is unusable ({error}). "
            "Unset it, and check that quotactl and the project have the same version."
        ) from None
    return request


def reply_of(result: Result) -> ProgramReply:
    missed = {str(change.key) for part in result.parts for change in part.planned.changes if change not in part.made}
    warnings = [*filter(None, [left_out(result.parts)]), *result.warnings]
    return ProgramReply(
        missed=sorted(missed), lifecycle=notices(result.parts), warnings=warnings, failures=result.failures
    )


def write_reply(reply: ProgramReply) -> None:
    Path(os.environ[VARIABLE], "reply.json").write_text(json.dumps(reply))


def read_reply(folder: Path) -> ProgramReply | None:
    file = folder / "reply.json"
    return json.loads(file.read_text()) if file.exists() else None

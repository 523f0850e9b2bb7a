"""What `quotactl apply` tells the program, and what it hears back: two JSON files in a private folder.

The program plans for itself, but only for the organizations that are named. The whole fleet would take twice as long.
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
"""Names the folder, for that one run."""


class ProgramRequest(TypedDict):
    stack: str
    overrides: list[str]
    now: str | None
    organizations: list[str] | None
    """Those to plan for. None is the whole fleet."""
    resources: list[str] | None
    """The names of the resources to register. None is all of them."""
    checksum: str
    """Of the changes that were shown."""
    status: dict[str, str]
    """The output `status` of the other organizations."""


class ProgramReply(TypedDict, total=False):
    missed: list[str]
    """The objects whose change was not made."""
    lifecycle: list[str]
    warnings: list[str]
    failures: list[str]
    error: str
    """Why the program changed nothing, or Pulumi failed."""
    exit_code: int


def write_request(folder: Path, request: ProgramRequest) -> None:
    (folder / "request.json").write_text(json.dumps({"version": __version__, "request": request}))


def take_request(stack: str) -> ProgramRequest | None:
    """None unless `quotactl apply` has started this program."""
    return _take(folder, stack) if (folder := os.environ.get(VARIABLE)) else None


@cache
def _take(folder: str, stack: str) -> ProgramRequest:
    """Only one run gets it. A partial program that ran again, with no targets, would have Pulumi delete the rest."""
    try:
        found = json.loads((file := Path(folder, "request.json")).read_text())
        file.unlink()
        request: ProgramRequest = found["request"]
        if (found["version"], request["stack"]) != (__version__, stack):
            raise ValueError("it is for another stack or version")
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise CannotRunError(
            f"{VARIABLE} is for `quotactl apply` to set, and this one is unusable ({error}). Unset it, "
            "and check that quotactl and the project have the same version."
        ) from None
    return request


def reply_of(result: Result) -> ProgramReply:
    missed = {str(each.key) for part in result.parts for each in part.planned.changes if each not in part.made}
    warnings = [*filter(None, [left_out(result.parts)]), *result.warnings]
    return ProgramReply(
        missed=sorted(missed), lifecycle=notices(result.parts), warnings=warnings, failures=result.failures
    )


def write_reply(reply: ProgramReply) -> None:
    Path(os.environ[VARIABLE], "reply.json").write_text(json.dumps(reply))


def read_reply(folder: Path) -> ProgramReply | None:
    return json.loads(file.read_text()) if (file := folder / "reply.json").exists() else None

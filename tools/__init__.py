"""For contributors: the toolchain, the sandbox and the benchmarks. None of it is in the wheel."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


class ToolError(SystemExit, Exception):
    """Ends a tool with a message and no traceback.

    It is also an Exception, because pytest cannot recover from a fixture that raises a plain SystemExit.
    """


def say(message: str) -> None:
    print(f"==> {message}", file=sys.stderr, flush=True)

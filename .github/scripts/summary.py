"""summary.py STACK FILE: prints what `pulumi preview --json` wrote to FILE as Markdown, for whoever approves it."""

import json
import re
import sys
from pathlib import Path

MAX_LINES = 300
COLOUR = re.compile(r"<\{%.*?%\}>|\x1b\[[0-9;]*m")
ORDER = ("error", "info", "warning")


def main(stack: str, file: str) -> None:
    try:
        preview = json.loads(Path(file).read_text("utf-8"))
    except (OSError, ValueError):
        preview = {"diagnostics": [{"severity": "error", "message": "The preview failed. See the job's log."}]}
    diagnostics = [
        diagnostic
        for severity in ORDER
        for diagnostic in preview.get("diagnostics") or ()
        if diagnostic["severity"] == severity
    ]
    lines = [
        line
        for diagnostic in diagnostics
        for line in COLOUR.sub("", diagnostic["message"]).splitlines()
        if line.strip()
    ]
    counts = preview.get("changeSummary") or {}
    steps = ", ".join(f"{count} to {step}" for step, count in counts.items() if step != "same")
    print(f"### What `{stack}` would get\n")
    # The indentation makes a code block, so that a name from the cluster is not read as Markdown.
    for line in lines[:MAX_LINES]:
        print(f"    {line}")
    if len(lines) > MAX_LINES:
        print(f"    ... and {len(lines) - MAX_LINES} more lines.")
    print(f"\nResources: {steps or ('no change' if counts else 'unknown')}.\n")


if __name__ == "__main__":
    main(*sys.argv[1:])

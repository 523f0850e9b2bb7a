"""deployed.py STACK: prints the commit that the stack was last deployed from.
deployed.py STACK --refuse-older: fails if the checked-out commit is older than the deployed commit.

It reads `pulumi stack history`. Only the deployer can write that history, so nobody can use it to skip an approval,
as they could by moving a git tag.
"""

import itertools
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

PAGE_SIZE = 50


def history(stack: str) -> Iterator[Any]:
    """Yields the updates, newest first. It reads page after page, because refused runs can fill any number of them."""
    for page in itertools.count(1):
        command = ["pulumi", "stack", "history", f"--stack={stack}", "--json", "--non-interactive"]
        result = subprocess.run([*command, f"--page-size={PAGE_SIZE}", f"--page={page}"], stdout=subprocess.PIPE)
        if result.returncode:
            sys.exit(f"Cannot read the history of {stack}. Check the backend's settings in this environment.")
        entries = json.loads(result.stdout or "[]") or []
        yield from entries
        if len(entries) < PAGE_SIZE:
            return


def took_effect(update: Any) -> bool:
    """Whether an update may have changed anything. A refused run registers nothing but the stack itself.

    A run that failed later counts, even if every resource stayed the same. It was approved, and may be in force.
    """
    if update.get("result") != "failed":
        return True
    steps = sum((update.get("resourceChanges") or {}).values())
    return bool(steps > (1 if update["kind"] == "update" else 0))


def deployed_commit(stack: str) -> str | None:
    """Returns None if the stack is not deployed, and "" if it was deployed from outside a git checkout."""
    updates = (entry for entry in history(stack) if entry["kind"] in ("update", "destroy") and took_effect(entry))
    update = next(updates, None)
    if update is None or update["kind"] == "destroy":
        return None
    return str((update.get("environment") or {}).get("git.head", ""))


def is_ancestor(older: str, newer: str) -> bool:
    return not subprocess.run(
        ["git", "merge-base", "--is-ancestor", "--", older, newer], capture_output=True
    ).returncode


def refuse_older(stack: str) -> None:
    # A new run that was started by hand is at the head of main. It is always allowed, because it is the way back to
    # main after a deployment from a branch.
    if (os.environ.get("GITHUB_EVENT_NAME"), os.environ.get("GITHUB_RUN_ATTEMPT")) == ("workflow_dispatch", "1"):
        return
    commit = deployed_commit(stack)
    if commit and is_ancestor("HEAD", commit) and not is_ancestor(commit, "HEAD"):
        sys.exit(
            f"{stack} is deployed from {commit[:12]}, which is newer than this job's commit. Nothing was changed. "
            "To deploy main, start a new Deploy run. To go back, merge a revert."
        )


def print_deployed(stack: str) -> None:
    commit = deployed_commit(stack)
    if commit is None:
        sys.exit(f"{stack} is not deployed. Run the Deploy workflow first.")
    if not is_ancestor(commit, "HEAD"):
        sys.exit(f"{stack} was last deployed from {commit or 'outside git'}, not this branch. Start a new Deploy run.")
    print(commit)


def main(*arguments: str) -> None:
    match arguments:
        case [stack]:
            print_deployed(stack)
        case [stack, "--refuse-older"]:
            refuse_older(stack)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Reads `pulumi stack history --json`, and prints the commit of the stack's last update.

Only the deployer can write that history, so unlike a tag it cannot be moved past an approval.
"""

import json
import subprocess
import sys


def main() -> None:
    history = json.loads(sys.stdin.read() or "[]") or []
    # A failed update counts too: it was approved, and part of it may be in force.
    update = next((each for each in history if each["kind"] in ("update", "destroy")), None)
    if update is None or update["kind"] == "destroy":
        sys.exit("This stack is not deployed. Run the Deploy workflow first.")
    environment = update.get("environment") or {}
    commit = environment.get("git.head", "")
    merged = subprocess.run(["git", "merge-base", "--is-ancestor", "--", commit, "HEAD"], capture_output=True)
    if merged.returncode:
        sys.exit(f"This stack was last deployed from {commit or 'outside git'}, not this branch. Run Deploy again.")
    print(commit)


if __name__ == "__main__":
    main()

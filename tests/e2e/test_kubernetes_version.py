"""Without this, a run on the oldest Kubernetes could pass on the newest."""

import json
import os


def test_the_sandbox_runs_the_version_that_was_asked_for(sandbox):
    wanted = (os.environ.get("KUBERNETES") or "1.36").removeprefix("v").split(".")[:2]
    versions = json.loads(sandbox.kubectl("version", "-o", "json"))
    assert [[versions[side][part] for part in ("major", "minor")] for side in ("clientVersion", "serverVersion")] == [
        wanted,
        wanted,
    ]

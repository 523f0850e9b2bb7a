"""The settings with their defaults, and the stack's outputs."""

import json
import os
import subprocess
import sys

from kubedc_quota.quota.settings import Settings
from tests.release.facts import assert_kept, shape
from tests.support import ROOT

PRINT_OUTPUTS = """
import json, pulumi, runpy
outputs = {}
class Mocks(pulumi.runtime.Mocks):
    new_resource = call = lambda self, args: (args.name, args.inputs)
pulumi.runtime.set_mocks(Mocks(), "kubedc-quota", "dev")
pulumi.export = outputs.__setitem__
@pulumi.runtime.test
def program():
    runpy.run_path("__main__.py")
    return pulumi.Output.from_input(outputs).apply(lambda values: print(json.dumps(values)))
program()
"""


def defaults(path, value):
    if isinstance(value, dict) and value:
        for key, child in value.items():
            yield from defaults(f"{path}{key}" if path.endswith(" ") else f"{path}.{key}", child)
    else:
        yield f"{path} = {json.dumps(value)}"


def test_every_setting_keeps_its_name_and_default():
    profile = {
        "shares": "requests.example.com/a",
        "memoryMiB": "requests.example.com/b",
        "corePercent": "requests.example.com/c",
    }
    settings = Settings.model_validate({"organizations": "given", "gpuProfiles": {"given": profile}})
    assert_kept("settings", defaults("Settings ", settings.model_dump(by_alias=True, warnings=False)))


def test_the_outputs_keep_their_keys():
    config = {"kubedc-quota:organizations": "organizations/dev.yaml", "kubedc-quota:renderTo": "rendered/dev"}
    environment = {**os.environ, "PULUMI_CONFIG": json.dumps(config)}
    result = subprocess.run(
        [sys.executable, "-c", PRINT_OUTPUTS], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    by_name = ("organizations", "hard", "sold", "byPlan", "byState", "revenue")
    assert_kept("outputs", shape("", json.loads(result.stdout.splitlines()[-1]), by_name))

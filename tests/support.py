"""What tests in several folders need."""

import copy
import functools
import os
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml

from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.catalogue import parse_catalogue

ROOT = Path(__file__).resolve().parent.parent
PLANS = ROOT / "plans" / "billing-plans.yaml"
UPSTREAM = ROOT.parent / "shared" / "upstream"
NOW = datetime(2026, 3, 5, 12, tzinfo=UTC)

needs_upstream = pytest.mark.skipif(not UPSTREAM.is_dir(), reason="the real CRDs and catalogues are not at hand")

# The guide's worked example: pro-pool with one turbo-x1.
ACME_HARD = {
    "requests.cpu": "10300m",
    "requests.memory": "29056Mi",
    "limits.cpu": "20600m",
    "limits.memory": "58112Mi",
    "requests.storage": "180Gi",
    "pods": "200",
    "services.loadbalancers": "100",
}

PARTLY = "partly enforced (not public IPs or bucket claims)"
"""The status of a paying organization on a stack that sets nothing."""

ENTERPRISE_POOL = {
    "requests": {"cpu": "32", "memory": "128Gi", "storage": "1Ti"},
    "pods": 1000,
    "servicesLB": 100,
    "burstRatio": 1.2,
    "limitRange": {
        "defaultCPU": "1",
        "defaultMemory": "2Gi",
        "defaultRequestCPU": "500m",
        "defaultRequestMem": "1Gi",
        "maxCPU": "16",
        "maxMemory": "64Gi",
        "minCPU": "10m",
        "minMemory": "16Mi",
        "maxPodCPU": "32",
        "maxPodMemory": "128Gi",
        "maxPVCStorage": "1Ti",
        "minPVCStorage": "1Gi",
    },
}


@functools.cache
def plans_text():
    """The guide's catalogue as a bare plans.yaml."""
    return yaml.safe_load(PLANS.read_text())["data"]["plans.yaml"]


@functools.cache
def _plans():
    return yaml.load(plans_text(), yaml.CSafeLoader)


def plans_data(changes=None):
    """The guide's catalogue, with values set by dotted path. None removes a key."""
    data = copy.deepcopy(_plans())
    for path, value in (changes or {}).items():
        *steps, last = path.split(".")
        node = data
        for step in steps:
            node = node[step]
        if value is None:
            del node[last]
        else:
            node[last] = value
    return data


def as_yaml(data):
    return yaml.dump(data, Dumper=yaml.CSafeDumper, sort_keys=False, allow_unicode=True)


def settings_with(**values):
    return Settings.model_validate({"organizations": "organizations.yaml", **values})


def catalogue_with(changes=None, **settings):
    return parse_catalogue(as_yaml(plans_data(changes)), "plans.yaml", settings_with(**settings))


def quotactl(*arguments, cwd=ROOT, env=None, stdin=""):
    """The real command, with no cluster unless `env` gives one."""
    environment = {**os.environ, "KUBECONFIG": os.devnull, "COLUMNS": "120", **(env or {})}
    command = [sys.executable, "-m", "kubedc_quota.cli", *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=environment, input=stdin, capture_output=True, text=True)
    assert "Traceback" not in result.stderr, result.stderr
    return result

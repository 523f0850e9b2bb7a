"""Runs `validate`, `render` and `init` as commands."""

import json
import subprocess
import sys

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from kubedc_quota.run import yaml_writer
from tests.support import PLANS, ROOT, as_yaml, plans_data, quotactl
from tools.schemas import schemas

ORGANIZATIONS = ROOT / "organizations" / "dev.yaml"


def test_validate_passes_the_dev_stack_without_importing_pulumi_or_a_cluster_client():
    command = [sys.executable, "-X", "importtime", "-m", "kubedc_quota.cli", "validate"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "Valid: 3 plans, 2 add-ons, 9 organizations.\n")
    imported = {line.split("|")[-1].strip().partition(".")[0] for line in result.stderr.splitlines()}
    assert "pydantic" in imported
    assert not imported & {"pulumi", "pulumi_kubernetes", "kubernetes", "fastapi"}


def test_the_errors_of_both_files_come_at_once_and_nothing_is_rendered(tmp_path):
    (tmp_path / "p.yaml").write_text(as_yaml(plans_data({"plans.dev-pool.pods": -1})))
    (tmp_path / "o.yaml").write_text("organizations:\n  a: {plan: gold}\n")
    files = ["--plans", "p.yaml", "--organizations", "o.yaml"]
    rendered = quotactl("render", *files, cwd=tmp_path)
    assert (rendered.returncode, rendered.stdout) == (1, "")
    assert rendered.stderr.splitlines() == [
        'o.yaml:2: organizations.a.plan: unknown plan "gold". Use one of: dev-pool, pro-pool, scale-pool.',
        "p.yaml:22: plans.dev-pool.pods: -1 is negative. Use 0 or more.",
    ]
    report = quotactl("validate", *files, "-o", "json", cwd=tmp_path)
    assert (report.returncode, [error["line"] for error in json.loads(report.stdout)["errors"]]) == (1, [2, 22])


def test_render_needs_no_project_and_follows_the_clock_and_the_settings(tmp_path):
    options = ["--plans", PLANS, "--organizations", ORGANIZATIONS, "--now", "2026-03-09", "--set", "gracePeriodDays=30"]
    documents = list(yaml.safe_load_all(quotactl("render", *options, cwd=tmp_path).stdout))
    assert documents == json.loads(quotactl("render", *options, "-o", "json", cwd=tmp_path).stdout)["items"]
    assert documents[0]["data"] == yaml.safe_load(PLANS.read_text())["data"]
    quotas = {
        document["metadata"]["namespace"]: document
        for document in documents
        if document["kind"] == "HierarchicalResourceQuota"
    }
    assert quotas["late-payer"]["metadata"]["labels"]["billing.kube-dc.com/subscription"] == "suspended"
    assert "internal-tools" not in quotas


def test_text_that_any_yaml_reader_could_guess_at_is_quoted():
    doubtful = ["1e3", "0o7", "0b1", "0x1f", "y", "No", "007", "1:30", "2026-03-01", ".inf", "<<", "~", ""]
    text = yaml_writer.as_yaml({"port": 443, "names": [*doubtful, "acme", "4Gi"]})
    assert text.splitlines() == ["names:", *(f'- "{name}"' for name in doubtful), "- acme", "- 4Gi", "port: 443"]


@given(st.text(st.sampled_from("01aeEynx:.-+_ #'\"\n*&!|>[{,%@`?=~"), max_size=8))
def test_any_text_is_read_back_as_it_was_written(text):
    assert yaml.safe_load(yaml_writer.as_yaml({"key": text})) == {"key": text}


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["validate", "--plans", "absent.yaml"], 2, "absent.yaml: cannot be read"),
        (["validate", "--now", "tomorrow"], 1, '--now: "tomorrow" is not an ISO 8601 time'),
        (["drift"], 2, "renders to rendered/dev and has no cluster"),
        (["--version"], 0, "quotactl 0."),
    ],
)
def test_exit_codes(arguments, code, message):
    result = quotactl(*arguments)
    assert result.returncode == code
    assert message in result.stdout + result.stderr


def test_init_writes_a_valid_project_and_overwrites_nothing(tmp_path):
    assert quotactl("init", "billing", cwd=tmp_path).returncode == 0
    assert quotactl("validate", "--stack", "prod", cwd=tmp_path / "billing").returncode == 0
    assert not (tmp_path / "billing" / "components").exists()
    assert "from kubedc_quota.components import" in (tmp_path / "billing" / "__main__.py").read_text()
    tests = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path / "billing", capture_output=True, text=True
    )
    assert "1 passed" in tests.stdout
    mine = tmp_path / "billing" / "Pulumi.yaml"
    mine.write_text("mine")
    again = quotactl("init", "billing", cwd=tmp_path)
    assert (again.returncode, mine.read_text()) == (2, "mine")


def test_the_shipped_schemas_are_current_and_tell_good_from_bad():
    assert {name: (ROOT / "schemas" / name).read_text() for name in schemas()} == schemas(), "run `make schemas`"
    plans, organizations = (jsonschema.Draft202012Validator(json.loads(text)) for text in schemas().values())
    plans.validate(plans_data({"promoCodes": {}}))
    assert not plans.is_valid(plans_data({"plans.pro-pool.requests.memory": "24GB"}))
    organizations.validate(yaml.load(ORGANIZATIONS.read_text(), yaml.BaseLoader))
    for bad in ({"a": {"subscription": "paused"}}, {"a": {"addon": {}}}, {"Not A Name": {}}, {}):
        assert not organizations.is_valid({"organizations": bad})

"""Checks quotactl's commands, options, exit codes and JSON, as far as that is possible without a cluster."""

import json
import re
import subprocess

import pytest

from tests.release.facts import assert_kept, shape
from tests.support import as_yaml, plans_data, quotactl

COMMANDS = (
    "apply capacity doctor drift explain history impact import init move render serve simulate-downgrade statement"
    " usage validate watch"
)
NOW = ("--now", "2026-03-05T12:00:00Z")
EXPLAINED = ("acme", "deal", "late", "staff", "trial")
BY_NAME = ("hard", "revenue")
ORGANIZATIONS = {
    "acme": {"plan": "pro-pool", "addons": {"turbo-x1": 1}, "projects": {"dev": {"pods": 5}}},
    "late": {"plan": "dev-pool", "subscription": "suspended", "suspendedAt": "2026-03-01T09:00:00Z"},
    "paid": {"plan": "dev-pool", "suspendedAt": "2026-02-01T09:00:00Z"},
    "on-hold": {"plan": "dev-pool", "subscription": "suspended"},
    "deal": {
        "plan": "pro-pool",
        "price": 39,
        "overrides": {"requests.cpu": 20},
        "next": {"at": "2028-01-01", "price": None},
        "labels": {"customer": "C-1042"},
    },
    "gone": {"plan": "dev-pool"},
    "paused": {"plan": "dev-pool"},
    "staff": {"subscription": "none"},
    "trial": {"plan": "dev-pool", "subscription": "trialing", "endsAt": "2026-03-10", "grants": [{"cpu": 1}]},
}


def options_of(command):
    text = quotactl(*command.split(), "--help", env={"TYPER_USE_RICH": "0"}).stdout
    name = f"quotactl {command}".strip()
    if command:
        arguments = re.search(r".OPTIONS.(.*)", text)[1].strip()
        yield f"{name} takes {arguments or 'no argument'}"
        if re.fullmatch(r"\[+\w+\]+", arguments):  # The only argument is optional.
            yield f"{name} takes no argument"
    for entry in re.split(r"\n(?=  -|\S)", text):
        if not entry.startswith("  -"):
            continue
        head = entry.strip().split("  ")[0].splitlines()[0]
        flags = re.findall(r"(?<![\w-])--?[a-z][a-z-]*", head)
        yield from (f"{name} {flag}" for flag in flags)
        if choices := re.search(r"<(\w+(?:\|\w+)+)>", head):
            yield from (f"{name} {flags[-1]} {choice}" for choice in choices[1].split("|"))
        if default := re.search(r"\[default:\s+\(?([^;\])]+)", entry):
            yield f"{name} {flags[-1]} is {default[1]} by default"


def test_every_command_keeps_its_arguments_options_and_defaults():
    assert_kept(
        "options", (line for command in ("", "billing sync", *COMMANDS.split()) for line in options_of(command))
    )


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A project with one commit. Its plans and organizations have changed since that commit."""
    folder = tmp_path_factory.mktemp("release") / "billing"
    assert quotactl("init", folder).returncode == 0

    def write(plans, organizations):
        (folder / "plans" / "billing-plans.yaml").write_text(as_yaml(plans_data(plans)))
        (folder / "organizations" / "dev.yaml").write_text(as_yaml({"organizations": ORGANIZATIONS | organizations}))

    write({}, {})
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "Start"]):
        identity = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
        subprocess.run(["git", *identity, *arguments], cwd=folder, check=True, capture_output=True)
    lapsed = {"gone": {"plan": "dev-pool", "subscription": "canceled"}, "paused": ORGANIZATIONS["late"]}
    write({"plans.pro-pool.pods": 150}, lapsed)
    (folder / "wrong.yaml").write_text("organizations: {acme: {plan: no-such-plan}}\n")
    return folder


def test_the_json_keeps_its_keys(project, tmp_path):
    def keys(*arguments, exit_code=0):
        result = quotactl(*arguments, "-o", "json", cwd=project)
        assert result.returncode == exit_code, result.stderr
        return list(shape(f"{arguments[0]} ", json.loads(result.stdout), BY_NAME))

    assert_kept(
        "json",
        [
            *keys("init", tmp_path / "new"),
            *keys("validate", *NOW),
            *keys("validate", "--organizations", "wrong.yaml", exit_code=1),
            *keys("render", *NOW),
            *(line for name in EXPLAINED for line in keys("explain", name, *NOW)),
            *keys("impact", *NOW),
        ],
    )


@pytest.mark.parametrize(
    ("arguments", "exit_code"),
    [
        ("--version", 0),
        ("impact -o markdown", 0),
        ("validate --organizations wrong.yaml", 1),
        ("render --organizations wrong.yaml", 1),
        ("validate --set gracePeriodDays=soon", 1),
        ("validate --now yesterday", 1),
        ("validate --stack nowhere", 2),
        ("validate --no-such-option", 2),
        ("explain nobody", 2),
        ("impact --base no-such-ref", 2),
        ("init .", 2),
        ("drift", 2),  # The dev stack has no cluster.
        ("doctor", 2),
        ("usage", 2),
        ("history", 2),
        ("import", 2),
        ("statement March", 1),
    ],
)
def test_0_is_clean_1_is_findings_and_2_is_could_not_run(project, arguments, exit_code):
    result = quotactl(*arguments.split(), cwd=project)
    assert result.returncode == exit_code, result.stderr

"""What `--help` shows."""

import re

import typer
from typer.testing import CliRunner

from kubedc_quota.cli.main import app


def commands_under(command, *path):
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands_under(child, *path, name)


def test_no_flag_of_any_command_is_shown_with_a_value():
    seen = set()
    for path, command in commands_under(typer.main.get_command(app)):
        shown = CliRunner().invoke(app, [*path, "--help"], env={"COLUMNS": "200"}).output
        shown = re.sub(r"\x1b\[[\d;]*m", "", shown)  # Typer forces colours on GitHub's runners.
        flags = {option.opts[0]: option.help for option in command.params if getattr(option, "is_flag", False)}
        for flag, meaning in {**flags, "--help": "Show this message"}.items():
            assert re.search(rf"{flag} +(-\w +)?{re.escape(meaning[:12])}", shown), shown
            seen.add(" ".join([*path, flag]))
    assert {"--version", "apply --yes", "drift --fix", "billing --help", "billing sync --dry-run"} <= seen

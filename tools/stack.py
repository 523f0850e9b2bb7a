"""`make up`, `make preview` and `make pulumi`: runs Pulumi on one stack.

The dev stack also gets a local backend, so that it works with no account and no setup.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

from kubedc_quota.apply.tuning import FAST_SETTINGS
from kubedc_quota.errors import QuotaError
from kubedc_quota.run.fleet import load_fleet
from kubedc_quota.run.result import outputs_of
from kubedc_quota.sources.project import find_project
from kubedc_quota.sources.stack import existing_stack_file, stack_from_project
from tools import ToolError, say
from tools.overview import overview
from tools.toolchain.environment import pulumi_environment, pulumi_is_installed

DEV = "dev"


def main(stack: str, arguments: list[str]) -> None:
    project = find_project(Path.cwd())
    if not project:
        raise ToolError("There is no Pulumi.yaml here or above. Run this in the project.")
    existing_stack_file(project, stack)
    state = project.file.parent / ".pulumi-state"
    if stack != DEV and os.environ.get("PULUMI_BACKEND_URL", "").rstrip("/") in ("", state.as_uri()):
        raise ToolError(
            f"{stack} needs a backend and a passphrase of its own. Set PULUMI_BACKEND_URL (docs/cluster.md)."
        )
    if stack == DEV and not pulumi_is_installed():
        _show_limits(project.file.parent)
    environment = {**FAST_SETTINGS, **pulumi_environment(), "PULUMI_STACK": stack}
    if stack == DEV:
        environment |= _local_backend(state)
        _prepare_dev(state, project.name, environment)
    if arguments != ["up"]:
        os.execvpe("pulumi", ["pulumi", *arguments], environment)
    flags = ["--yes", "--skip-preview"] if stack == DEV else []
    if code := _up(environment, *flags):
        sys.exit(code)
    _show_overview(environment)


def _show_limits(folder: Path) -> None:
    """Shows a result at once, because Pulumi takes minutes to download or build."""
    fleet = load_fleet(stack_from_project(DEV, folder), datetime.now(UTC))
    say("These are the example fleet's limits. Deploying them takes Pulumi, which comes next.")
    print("\n".join(overview(outputs_of(fleet, []))), end="\n\n", flush=True)


def _up(environment: dict[str, str], *flags: str) -> int:
    with subprocess.Popen(
        ["pulumi", "up", "--continue-on-error", "--suppress-outputs", *flags], env=environment
    ) as process:
        # The terminal sends Ctrl-C to Pulumi too, which then needs time to save its state.
        interrupt = signal.signal(signal.SIGINT, lambda *_: None)
        terminate = signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        code = process.wait()
    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, terminate)
    return code if code >= 0 else 128 - code


def _show_overview(environment: dict[str, str]) -> None:
    try:
        outputs = json.loads(_pulumi(environment, "stack", "output", "--json"))
    except ToolError as error:
        say(f"The update succeeded, but its outputs cannot be read: {error}")
    else:
        print("\n".join(overview(outputs)))


def _local_backend(state: Path) -> dict[str, str]:
    return {"PULUMI_BACKEND_URL": state.as_uri(), "PULUMI_CONFIG_PASSPHRASE": "", "KUBECONFIG": os.devnull}


def _prepare_dev(state: Path, project: str, environment: dict[str, str]) -> None:
    state.mkdir(exist_ok=True)
    locks = state / ".pulumi" / "locks"
    lock_files = list(locks.rglob("*.json"))
    if lock_files and not any(map(_owner_is_alive, lock_files)):
        say("Clearing the lock of an interrupted run.")
        shutil.rmtree(locks)
    if not any(state.glob(f".pulumi/stacks/{project}/{DEV}.json")):
        _pulumi(environment, "stack", "init", DEV)


def _owner_is_alive(lock: Path) -> bool:
    try:
        os.kill(json.loads(lock.read_text())["pid"], 0)
    except (ProcessLookupError, ValueError):
        return False
    return True


def _pulumi(environment: dict[str, str], *arguments: str) -> str:
    result = subprocess.run(
        ["pulumi", "--non-interactive", *arguments], env=environment, input="", capture_output=True, text=True
    )
    if result.returncode:
        raise ToolError(result.stderr.strip())
    return result.stdout


if __name__ == "__main__":
    try:
        main(sys.argv[1], sys.argv[2:])
    except QuotaError as error:
        raise ToolError(str(error)) from None
    except KeyboardInterrupt:
        raise ToolError("Interrupted. Run it again to carry on.") from None

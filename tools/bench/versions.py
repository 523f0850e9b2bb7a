"""A version of the program to measure: this checkout, or a release in a git worktree."""

import compileall
import subprocess
import sysconfig
import tempfile
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tools import ROOT, ToolError


@dataclass(frozen=True)
class Code:
    source: Path
    virtualenv: Path


def checkout(folder: Path) -> Code:
    return Code(ROOT, _install(ROOT, folder))


@contextmanager
def release(commit: str) -> Iterator[Code]:
    with tempfile.TemporaryDirectory(prefix="kubedc-release-") as scratch:
        source = Path(scratch, "source")
        added = _worktree("add", "--detach", str(source), commit)
        if added.returncode:
            raise ToolError(f"Cannot check out {commit}: {added.stderr.strip()}. Use a clone with its history.")
        try:
            code = Code(source, _install(source, Path(scratch)))
            _check_imports(commit, code)
            yield code
        finally:
            _worktree("remove", "--force", str(source))


def _worktree(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["git", "worktree", *arguments], cwd=ROOT, capture_output=True, text=True)


def _check_imports(commit: str, code: Code) -> None:
    """It runs on today's dependencies. Better to learn that it cannot before the tenants are made."""
    command = [str(code.virtualenv / "bin" / "python"), "-c", "import components, kubedc_quota.cli.main"]
    result = subprocess.run(command, cwd=code.source, capture_output=True, text=True)
    if result.returncode:
        advice = "Install the versions in its requirements.txt, and run the benchmark again."
        raise ToolError(f"{result.stderr[-1000:]}\n{commit} does not run on the packages in .venv. {advice}")


def _install(source: Path, folder: Path) -> Path:
    """Every version starts the same way, from bytecode, and with the dependencies of this interpreter."""
    virtualenv = folder / "venv"
    venv.create(virtualenv, symlinks=True)
    site = next(virtualenv.glob("lib/python*/site-packages"))
    (site / "borrowed.pth").write_text(f"{source}\n{sysconfig.get_path('purelib')}\n")
    compileall.compile_dir(source / "kubedc_quota", quiet=1)
    return virtualenv

"""Builds the Go modules under tools/go into the user's cache. A module is built again when its sources change."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path

from tools import ROOT, ToolError, say

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kubedc-quota"

_SDK = "github.com/pulumi/pulumi/sdk/v3"
_HNC = "sigs.k8s.io/hierarchical-namespaces"
_KUBERNETES_VERSION = {"gitVersion": "v1.36.3", "gitMajor": "1", "gitMinor": "36"}


@dataclass(frozen=True)
class GoTool:
    name: str
    minutes: int
    """How long a first build takes on two cores."""
    binaries: dict[str, str]
    """The Go package of each binary, by the binary's name."""
    variables: dict[str, str] = field(default_factory=dict)
    """The Go variables that the linker sets, such as a version."""
    files: tuple[tuple[str, str], ...] = ()
    """The files or folders to copy next to the binaries, each as a Go module and a path inside that module."""

    @property
    def module(self) -> Path:
        return ROOT / "tools" / "go" / self.name

    @property
    def cache_folder(self) -> Path:
        """Where the build belongs, whether or not it exists yet."""
        digest = hashlib.sha256(repr((self.binaries, self.variables, self.files)).encode())
        for source in sorted(path for path in self.module.rglob("*") if path.suffix in (".go", ".mod", ".sum")):
            digest.update(source.read_bytes())
        return CACHE / f"{self.name}-{digest.hexdigest()[:16]}"

    def folder(self) -> Path:
        """Builds the tool if necessary, and returns its folder. The folder exists only once a build has finished."""
        folder = self.cache_folder
        if not folder.is_dir():
            CACHE.mkdir(parents=True, exist_ok=True)
            with (CACHE / f"{self.name}.lock").open("w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                if not folder.is_dir():
                    self._build(folder)
        return folder

    def _build(self, folder: Path) -> None:
        if not shutil.which("go"):
            raise ToolError(f"Building {self.name} needs Go 1.26 or later, which is not on PATH. Install it.")
        say(f"Building {', '.join(self.binaries)}: about {self.minutes} min, once. If interrupted, it resumes.")
        started = time.monotonic()
        draft = folder.with_name(f"{folder.name}.draft")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        link = " ".join(["-s -w", *(f"-X {name}={value}" for name, value in self.variables.items())])
        for binary, package in self.binaries.items():
            self._go("build", "-gcflags=all=-dwarf=false", "-ldflags", link, "-o", str(draft / binary), package)
        for module, path in self.files:
            _copy(Path(self._go("list", "-m", "-f", "{{.Dir}}", module).strip(), path), draft)
        draft.rename(folder)
        say(f"Built in {time.monotonic() - started:.0f} s, into {folder}")

    def _go(self, *arguments: str) -> str:
        environment = {**os.environ, "CGO_ENABLED": "0", "GOGC": "400", "GOWORK": "off"}
        result = subprocess.run(["go", *arguments], cwd=self.module, env=environment, capture_output=True, text=True)
        if result.returncode:
            raise ToolError(f"{result.stderr[-3000:]}\nBuilding {self.name} failed. Fix the above, and run it again.")
        return result.stdout


def _copy(source: Path, into: Path) -> None:
    """Go's module cache is read-only and drops the executable bit, so modes are not copied."""
    target = into / source.name
    if source.is_dir():
        target.mkdir()
        for child in source.iterdir():
            _copy(child, target)
    else:
        shutil.copyfile(source, target)
        target.chmod(0o755)


PULUMI = GoTool(
    "pulumi",
    4,
    {"pulumi": "github.com/pulumi/pulumi/pkg/v3/cmd/pulumi", "pulumi-language-python": "./pulumi-language-python"},
    {f"{_SDK}/go/common/version.Version": "v3.260.0"},
    ((_SDK, "python/cmd/pulumi-language-python-exec"), (_SDK, "python/dist/pulumi-resource-pulumi-python")),
)
PROVIDER = GoTool("provider", 6, {"pulumi-resource-kubernetes": "."})
PROVIDER_VERSION = "4.25.0"
CONTROL_PLANE = GoTool(
    "control-plane",
    6,
    {
        "etcd": "go.etcd.io/etcd/server/v3",
        **{name: f"k8s.io/kubernetes/cmd/{name}" for name in ("kube-apiserver", "kube-controller-manager", "kubectl")},
    },
    {f"k8s.io/component-base/version.{name}": value for name, value in _KUBERNETES_VERSION.items()},
)
HNC = GoTool("hnc", 2, {"hnc-manager": f"{_HNC}/cmd/manager"}, files=((_HNC, "config"),))
STRIPE_MOCK = GoTool("stripe-mock", 1, {"stripe-mock": "github.com/stripe/stripe-mock"})
ACTIONLINT = GoTool("actionlint", 1, {"actionlint": "github.com/rhysd/actionlint/cmd/actionlint"})
TEST_TOOLS = (ACTIONLINT, STRIPE_MOCK)


if __name__ == "__main__":
    for tool in (HNC, PULUMI, PROVIDER, *TEST_TOOLS):
        tool.folder()

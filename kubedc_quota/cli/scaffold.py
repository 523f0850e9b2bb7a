"""What `quotactl init` writes: a copy of this project's own files, pinned to the installed version of the package."""

import importlib.metadata
import importlib.util
import json
import re
import shlex
import sys
import tempfile
import tomllib
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from kubedc_quota.errors import CannotRunError, listing
from kubedc_quota.quota.kinds import dig

_PACKAGE = Path(__file__).resolve().parent.parent
_COPIED = (
    "__main__.py",
    *(f"Pulumi{stack}.yaml" for stack in ("", ".dev", ".staging", ".prod")),
    *("plans", "organizations", "schemas", "deploy", "policy", ".github", "tests/test_plans.py"),
)
_IGNORED = ".venv\n/.pulumi-state/\n/rendered/\n__pycache__/\n*.env\n*.key\n*.pem\n*.crt\n*.kubeconfig\n"
_README = """\
# Billing plans and quotas

`plans/` has the catalogue, and `organizations/` says who is on which plan in each stack.
`quotactl validate` checks both. The `dev` stack needs no cluster, and renders to `rendered/dev`. To run it, you need
Python 3.11 or later and Pulumi 3.260 or later:

```sh
{commands}
```

Give `staging` and `prod` a backend and a passphrase of their own. Their stack files say what to set.

`tests/test_plans.py` runs the program against a cluster in memory. Copy it for your own plans, and run it with
`.venv/bin/python -m pip install pytest && .venv/bin/python -m pytest`. `policy/` has an example policy pack.
"""
_COMMANDS = """\
mkdir -p .pulumi-state
export PULUMI_BACKEND_URL="file://$PWD/.pulumi-state" PULUMI_CONFIG_PASSPHRASE= KUBECONFIG=/dev/null
export PULUMI_SKIP_CHECKPOINTS=true
pulumi stack select --create dev
{check}pulumi up"""
# Pulumi makes .venv with whatever Python it finds. If that Python is too old, pip fails without saying why.
_PYTHON_CHECK = """\
"${PULUMI_PYTHON_CMD:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11) and
  "Python 3.11 or later is needed. Export PULUMI_PYTHON_CMD with the name of one.")' &&
  """


def write_project(directory: Path) -> list[str]:
    files = _template() | _requirements()
    readme = _README.format(commands=_COMMANDS.format(check=_PYTHON_CHECK))
    files |= {".gitignore": _IGNORED.encode(), "README.md": readme.encode()}
    if taken := [name for name in files if (directory / name).exists()]:
        raise CannotRunError(f"{directory} already has {listing(taken, 5)}. Nothing was written; choose a new folder.")
    try:
        for name, content in files.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(content)
    except OSError as error:
        raise CannotRunError(f"Cannot write {error.filename}: {error.strerror}. Choose another folder.") from None
    # The link gives quotactl and the program the same version. Without it, Pulumi makes .venv from requirements.txt.
    if sys.prefix != sys.base_prefix and importlib.util.find_spec("pip"):
        with suppress(OSError):
            (directory / ".venv").symlink_to(sys.prefix, target_is_directory=True)
    return sorted(files)


def next_steps(directory: Path) -> str:
    check = "" if (directory / ".venv").exists() else _PYTHON_CHECK
    commands = [f"cd {shlex.quote(str(directory))}", *_COMMANDS.format(check=check).splitlines()]
    return "\n  ".join(["To try it without a cluster:", *commands])


def _template() -> dict[str, bytes]:
    installed = (_PACKAGE / "template").is_dir()
    root = _PACKAGE / "template" if installed else _PACKAGE.parent
    entries = [root / name for name in _COPIED]
    paths = [path for entry in entries for path in (entry, *entry.rglob("*"))]
    files = {
        path.relative_to(root).as_posix(): path.read_bytes()
        for path in paths
        if path.is_file() and not {"__pycache__", ".venv"} & set(path.relative_to(root).parts)
    }
    files["__main__.py"] = files["__main__.py"].replace(b"from components ", b"from kubedc_quota.components ")
    return files


def _requirements() -> dict[str, bytes]:
    """No package index has this package, so the new project names the commit it came from, or includes the wheel."""
    distribution = importlib.metadata.distribution("kubedc-quota")
    origin = json.loads(distribution.read_text("direct_url.json") or "{}")
    files = {}
    if vcs := origin.get("vcs_info"):
        url = urlsplit(origin["url"])
        if url.scheme.startswith("http"):
            url = url._replace(netloc=url.netloc.rpartition("@")[2])  # The part before the @ may be a token.
        requirement = f"{vcs['vcs']}+{url.geturl()}@{vcs['commit_id']}#egg=kubedc-quota"
    else:
        name = f"kubedc_quota-{distribution.version}-py3-none-any.whl"
        requirement = f"./vendor/{name}"
        files[f"vendor/{name}"] = _wheel_of(distribution, name, editable=bool(dig(origin, "dir_info", "editable")))
    return {**files, "requirements.txt": "\n".join([requirement, *_pins(distribution), ""]).encode()}


def _pins(distribution: importlib.metadata.Distribution) -> list[str]:
    """Pins every dependency to the version installed here. CI installs on each run, and must get the same versions."""
    versions: dict[str, str] = {}
    waiting = list(distribution.requires or ())
    while waiting:
        requirement = waiting.pop()
        if re.search(r"\bextra\s*==", requirement):
            continue
        try:
            dependency = importlib.metadata.distribution(re.split(r"[^\w.-]", requirement)[0])
        except importlib.metadata.PackageNotFoundError:  # Only another platform or Python needs it.
            continue
        name = dependency.name.lower().replace("_", "-")
        if name not in versions:
            versions[name] = dependency.version
            waiting += dependency.requires or ()
    return [f"{name}=={version}" for name, version in sorted(versions.items())]


def _wheel_of(distribution: importlib.metadata.Distribution, file_name: str, *, editable: bool) -> bytes:
    """Packs the installed files again, since the wheel they came from may be gone."""
    from wheel.wheelfile import WheelFile

    added_by_installer = ("INSTALLER", "REQUESTED", "direct_url.json")
    files = {
        str(file): file.read_binary()
        for file in distribution.files or ()
        if file.hash and file.parts[0].startswith("kubedc_quota") and file.name not in added_by_installer
    }
    if editable:
        files = {name: data for name, data in files.items() if ".dist-info/" in name} | _checkout_files()
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, file_name)
            with WheelFile(path, "w") as wheel:
                for name, data in files.items():
                    wheel.writestr(name, data)
            return path.read_bytes()
    except OSError as error:
        raise CannotRunError(f"Packing the wheel needs a temporary folder: {error.strerror}. Set TMPDIR.") from None


def _checkout_files() -> dict[str, bytes]:
    """The files of this checkout that a build would put into the wheel."""
    root = _PACKAGE.parent
    build = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    return {
        Path(target, path.relative_to(root / source)).as_posix(): path.read_bytes()
        for source, target in {_PACKAGE.name: _PACKAGE.name, **build["force-include"]}.items()
        for path in (root / source, *(root / source).rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }

"""Finds the cluster and the user by client-go's rules, so that we reach the cluster that Pulumi's provider writes to.

A kubeconfig is full of secrets, and users paste them in the wrong places. So messages name a field, never its value.
"""

import base64
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

import orjson
import yaml

from kubedc_quota.errors import CannotRunError, InvalidInputError, printable, quote
from kubedc_quota.sources.text import decode, read_text

T = TypeVar("T")

SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")

# client-go treats a cluster with only its default address as if no cluster had been chosen.
_DEFAULT_CLUSTER = {"server": "http://localhost:8080"}
_SHAPES = {str: "text, in quotes", bool: "true or false", list: "a list", dict: "a map"}
_SEE_CONTEXTS = "Check `kubectl config get-contexts`."


@dataclass(frozen=True)
class ConfigEntry:
    """A map in a kubeconfig, such as one cluster or user. It knows its place in the file, for error messages."""

    place: str = ""
    folder: Path = Path()
    fields: dict[str, Any] = field(default_factory=dict, repr=False)

    def error(self, message: str) -> CannotRunError:
        return CannotRunError(f"{self.place}: {message}")

    def get(self, key: str, shape: type[T]) -> T:
        """The value, which must have this type. An absent or null key gives the type's empty value."""
        value = self.fields.get(key)
        if value is not None and not isinstance(value, shape):
            raise self.error(f"{printable(str(key))} must be {_SHAPES[shape]}.")
        return shape() if value is None else value

    def texts(self, key: str) -> list[str]:
        if not all(isinstance(item, str) for item in self.get(key, list)):
            raise self.error(f"each item of {printable(str(key))} must be {_SHAPES[str]}.")
        return self.get(key, list)

    def child(self, key: str) -> Self:
        return type(self)(f"{self.place}: {key}", self.folder, self.get(key, dict))

    def children(self, key: str) -> list[Self]:
        if not all(isinstance(item, dict) for item in self.get(key, list)):
            raise self.error(f"each item of {key} must be {_SHAPES[dict]}.")
        return [type(self)(f"{self.place}: {key}", self.folder, item) for item in self.get(key, list)]

    def path(self, key: str) -> Path:
        return Path(os.path.normpath(self.folder / self.get(key, str)))

    def file(self, key: str) -> str:
        """The text of the file that `key` names."""
        try:
            return decode(self.path(key).read_bytes(), key)
        except (OSError, ValueError, InvalidInputError) as error:
            cause = getattr(error, "strerror", "it is not a text file")
            fix = f"Check its path; a relative one starts at {self.folder}."
            raise self.error(f"the file that {key} names cannot be read: {cause}. {fix}") from None

    def has_pem(self, key: str) -> bool:
        return bool(self.get(key, str) or self.get(f"{key}-data", str))

    def pem(self, key: str) -> str:
        """The PEM text in the file that `key` names, or in the field `key`-data. Empty if neither is set."""
        data = self.get(f"{key}-data", str)
        if not data:
            return self.file(key) if self.get(key, str) else ""
        if self.get(key, str):
            raise self.error(f"has both {key} and {key}-data. Remove one.")
        try:
            return decode(base64.b64decode("".join(data.split()), validate=True), key)
        except (ValueError, InvalidInputError):
            raise self.error(f"{key}-data is not valid. Give the PEM file's content in base64.") from None


def find(context: str) -> tuple[ConfigEntry, ConfigEntry]:
    """The cluster and user of this context, or of the current context. A pod falls back on its service account."""
    paths = _paths()
    files = [_read(path) for path in paths if _exists(path)]
    contexts, clusters, users = (_merge(files, noun) for noun in ("context", "cluster", "user"))
    name = context or next(filter(None, (file.get("current-context", str) for file in files)), "")
    chosen = contexts.get(name, ConfigEntry())
    cluster_name, user_name = chosen.get("cluster", str), chosen.get("user", str)
    cluster, user = clusters.get(cluster_name, ConfigEntry()), users.get(user_name, ConfigEntry())
    unset = not cluster.fields or (cluster.fields == _DEFAULT_CLUSTER and not user.get("as", str))
    if unset and (not name or name in contexts) and (pod := _pod()):
        return pod

    where = ", ".join(quote(path, limit=120) for path in paths)
    if not any(file.fields for file in files):
        raise CannotRunError(f"There is no kubeconfig at {where}. Set KUBECONFIG to the cluster's.")
    if name and name not in contexts:
        raise CannotRunError(f"There is no context {quote(name)} in {where}. {_SEE_CONTEXTS}")
    if not name and not cluster.fields:
        raise CannotRunError(f"There is no current-context in {where}. Set one, or the setting context.")
    if not cluster.fields:
        raise chosen.error(f"its cluster {quote(cluster_name)} is not in {where}. {_SEE_CONTEXTS}")
    if user_name and user_name not in users and cluster.get("server", str).startswith("https:"):
        raise chosen.error(f"its user {quote(user_name)} is not in {where}. {_SEE_CONTEXTS}")
    return cluster, user


def _paths() -> list[Path]:
    listed = os.environ.get("KUBECONFIG") or str(Path.home() / ".kube" / "config")
    if "\n" in listed.strip() or listed.lstrip().startswith("{"):
        raise CannotRunError("KUBECONFIG contains a file's text. Save it to a file, and set KUBECONFIG to its path.")
    return [Path(path) for path in dict.fromkeys(listed.split(os.pathsep)) if path]


def _exists(path: Path) -> bool:
    """Only a missing file is skipped. Skipping an unreadable file could lead us to another cluster."""
    try:
        path.stat()
    except FileNotFoundError:
        return False
    except OSError as error:
        raise CannotRunError(f"{quote(path, limit=120)}: cannot be read: {error.strerror}. Check KUBECONFIG.") from None
    return True


class _Loader(yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader):  # type: ignore[misc]
    """Like client-go, it leaves a name such as 2027-01-31 as text."""


_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)


def _read(path: Path) -> ConfigEntry:
    place, fix = printable(str(path)), "Check it with `kubectl config view`."
    try:
        content = _parse(read_text(path))
    except InvalidInputError as error:
        raise CannotRunError(str(error)) from None
    except (yaml.YAMLError, ValueError, LookupError) as error:
        # Leave out the parser's own message, which quotes the file and so may show a secret.
        line = f":{mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
        raise CannotRunError(f"{place}{line}: is not a valid kubeconfig: it is neither YAML nor JSON. {fix}") from None
    if content is not None and (not isinstance(content, dict) or content.get("kind") not in (None, "", "Config")):
        raise CannotRunError(f"{place}: is not a valid kubeconfig: it must be a map with `kind: Config`. {fix}")
    return ConfigEntry(place, path.absolute().parent, content or {})


def _parse(text: str) -> object:
    try:
        return orjson.loads(text)
    except ValueError:
        # client-go reads the first document only.
        return next(yaml.load_all(text, _Loader), None)


def _merge(files: list[ConfigEntry], noun: str) -> dict[str, ConfigEntry]:
    """If several files have an entry of the same name, the first file's entry is used whole."""
    merged: dict[str, ConfigEntry] = {}
    for file in files:
        own: dict[str, ConfigEntry] = {}
        for item in file.children(f"{noun}s"):
            name = item.get("name", str)
            if name in own:
                raise file.error(f"has the {noun} {quote(name)} twice. Remove or rename one.")
            own[name] = ConfigEntry(f"{file.place}: {noun} {quote(name)}", file.folder, item.get(noun, dict))
        merged = own | merged
    return merged


def _pod() -> tuple[ConfigEntry, ConfigEntry] | None:
    host, port = os.environ.get("KUBERNETES_SERVICE_HOST"), os.environ.get("KUBERNETES_SERVICE_PORT")
    if not (host and port and (SERVICE_ACCOUNT / "token").is_file()):
        return None
    cluster = {"server": f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}"}
    if (SERVICE_ACCOUNT / "ca.crt").is_file():
        cluster["certificate-authority"] = "ca.crt"
    place = "The pod's service account"
    return ConfigEntry(place, SERVICE_ACCOUNT, cluster), ConfigEntry(place, SERVICE_ACCOUNT, {"tokenFile": "token"})

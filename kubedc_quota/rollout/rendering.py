"""Keeps a rendered folder whole. The provider writes a file only when its resource changes."""

import re
from collections.abc import Iterable
from pathlib import Path

import yaml

from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota.kinds import Manifest, ObjectKey

# What Go's YAML would read as something else than text, and so writes in quotes.
_NOT_TEXT = re.compile(r"|~|null|y|n|yes|no|on|off|true|false|[-+]?[\d_.:]*\d[\d_.:]*(e[-+]?\d+)?|0x[\da-f]+", re.I)


class _LikeTheProvider(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    def ignore_aliases(self, _data: object) -> bool:
        return True


def _text(dumper: yaml.SafeDumper, text: str) -> yaml.ScalarNode:
    style = "|" if "\n" in text else '"' if _NOT_TEXT.fullmatch(text) else None
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_LikeTheProvider.add_representer(str, _text)


def stale_files(folder: Path, manifests: Iterable[Manifest]) -> dict[Path, str]:
    """The files that are missing or wrong, with what each should hold."""
    stale = {}
    for manifest in manifests:
        kind, namespace, name = ObjectKey.of(manifest)
        parts = (kind.api_version.replace("/", "_"), kind.name.lower(), namespace or "default", name)
        file = folder / "1-manifest" / f"{'-'.join(parts)}.yaml"
        text = yaml.dump(manifest, Dumper=_LikeTheProvider, allow_unicode=True)
        if not _holds(file, text, manifest):
            stale[file] = text
    return stale


def write_files(files: dict[Path, str]) -> None:
    try:
        for file, text in files.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.parent.with_name("0-crd").mkdir(exist_ok=True)
            file.write_text(text, "utf-8")
    except OSError as error:
        raise CannotRunError(f"Cannot write {error.filename}: {error.strerror}. Check the setting renderTo.") from None


def _holds(file: Path, text: str, manifest: Manifest) -> bool:
    try:
        found = file.read_text("utf-8")
        return found == text or yaml.load(found, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) == manifest
    except (OSError, ValueError, yaml.YAMLError):
        return False

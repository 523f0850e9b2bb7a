"""Repairs the files of a rendered folder. The provider writes a file only when its resource changes in the state."""

from collections.abc import Iterable
from pathlib import Path

import yaml

from kubedc_quota.errors import CannotRunError
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.run.yaml_writer import as_yaml


def stale_files(folder: Path, manifests: Iterable[Manifest]) -> dict[Path, str]:
    """The files that are missing or wrong, with the text for each."""
    stale = {}
    for manifest in manifests:
        kind, namespace, name = ObjectKey.of(manifest)
        parts = (kind.api_version.replace("/", "_"), kind.name.lower(), namespace or "default", name)
        file = folder / "1-manifest" / f"{'-'.join(parts)}.yaml"
        text = as_yaml(manifest)
        if not _has(file, text, manifest):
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


def _has(file: Path, text: str, manifest: Manifest) -> bool:
    try:
        found = file.read_text("utf-8")
        return found == text or yaml.load(found, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) == manifest
    except (OSError, ValueError, yaml.YAMLError):
        return False

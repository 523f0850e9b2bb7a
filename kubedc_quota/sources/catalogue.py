"""Reads the catalogue of plans and add-ons.

It may come as a bare plans.yaml, as the ConfigMap's manifest, as Helm values, or as the live ConfigMap's text.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from kubedc_quota.errors import InvalidInputError, Problem
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.catalogue_checks import errors_in, warnings_in
from kubedc_quota.quota.doubts import catalogue_doubts
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.settings import Settings
from kubedc_quota.quota.spelling import near_miss
from kubedc_quota.sources.document import Document, parse_documents, text_at, with_emoji_joined
from kubedc_quota.sources.merging import MAX_CATALOGUE_BYTES, merge_catalogue
from kubedc_quota.sources.text import display_name, files_at, read_text
from kubedc_quota.sources.validation import unknown_keys, validate
from kubedc_quota.sources.writing import as_block

HELM_VALUES = ("billing", "plans", "config")
"""The path of the catalogue in the values of Kube-DC's Helm chart."""

_DOCUMENT_MARKER = re.compile(r"^(---|\.\.\.|%YAML .*)([ \t]+#.*|[ \t]*)$\n?", re.MULTILINE)


@dataclass(frozen=True)
class Offers:
    """The ids that organizations may name. They are known even when the rest of the catalogue is invalid."""

    plans: frozenset[str]
    addons: frozenset[str]


@dataclass(frozen=True)
class CatalogueSource:
    catalogue: Catalogue
    text: str
    """The text to publish. It is the author's own, with its comments, unless it had to be merged."""
    warnings: tuple[Problem, ...]

    @property
    def offers(self) -> Offers:
        return Offers(frozenset(self.catalogue.plans), frozenset(self.catalogue.addons))


class InvalidCatalogueError(InvalidInputError):
    def __init__(self, problems: list[Problem], offers: Offers | None) -> None:
        super().__init__(problems)
        self.offers = offers


def read_catalogue(path: Path, settings: Settings, overlays: Sequence[Path] = ()) -> CatalogueSource:
    first, *others = files_at(path)
    if others:
        message = f"has {len(others) + 1} files. Point the setting plans at the one that is the catalogue."
        raise InvalidInputError([Problem(display_name(path), 0, "", message)])
    layers = [(read_text(file), display_name(file)) for overlay in overlays for file in files_at(overlay)]
    return parse_catalogue(read_text(first), display_name(first), settings, layers)


def parse_catalogue(
    text: str, source: str, settings: Settings, overlays: Sequence[tuple[str, str]] = ()
) -> CatalogueSource:
    """Validates the catalogue, or raises with every error. Each overlay is a text and the name of its source."""
    problems: list[Problem] = []
    warnings: list[Problem] = []
    text, documents = _contents(text, source, settings, problems, warnings)
    document = _only(documents, "catalogue", source, problems)
    layers: list[Document] = []
    for overlay, name in overlays:
        _, overlay_documents = _contents(overlay, name, settings, problems, warnings)
        layers += overlay_documents
        if not any(layer.root for layer in overlay_documents):
            warnings.append(
                Problem(name, 1, "", "is empty, so it changes nothing. Fill it, or take it out of overlays.")
            )
    offers = _offers_in(document) if not layers else None
    if merged := merge_catalogue(document, layers, problems):
        document = merged

    catalogue = validate(Catalogue, document.root, document, problems)
    if isinstance(document.root, dict):
        problems += [document.problem(*finding) for finding in errors_in(document.root, settings)]
        warnings += _judge_unknown_keys(document, problems)
    if problems or catalogue is None:
        raise InvalidCatalogueError(list(dict.fromkeys(problems)), offers or _offers_in(document))
    findings = (*warnings_in(catalogue, settings), *catalogue_doubts(document.root))
    warnings += [document.problem(*finding) for finding in findings]
    # Kube-DC reads only the first document of the published text, so an empty document must not come first.
    published = (
        as_block(merged.root) if merged else _DOCUMENT_MARKER.sub("", with_emoji_joined(text)).strip("\n") + "\n"
    )
    _require_size_within_limit(published, source)
    return CatalogueSource(catalogue, published, tuple(sorted(warnings)))


def _require_size_within_limit(text: str, source: str) -> None:
    if len(text.encode(errors="replace")) > MAX_CATALOGUE_BYTES:
        message = f"is larger than the {MAX_CATALOGUE_BYTES:,} bytes that fit in a ConfigMap. Shorten it."
        raise InvalidInputError([Problem(source, 0, "", message)])


def _contents(
    text: str, source: str, settings: Settings, problems: list[Problem], warnings: list[Problem]
) -> tuple[str, list[Document]]:
    """The catalogue's text and documents, taken out of a ConfigMap's manifest or Helm values if need be."""
    _require_size_within_limit(text, source)
    documents = parse_documents(text, source, problems, quoting=True)
    if manifests := [document for document in documents if dig(document.root, "kind")]:
        config_maps = [
            manifest for manifest in manifests if isinstance(dig(manifest.root, "data", names.CATALOGUE_KEY), str)
        ]
        config_map = _only(config_maps, f"ConfigMap with the text data.{names.CATALOGUE_KEY}", source, problems)
        warnings += _warn_of_other_name(config_map, settings)
        text, documents = _unwrap(config_map, ("data", names.CATALOGUE_KEY), problems)
    elif len(documents) == 1 and dig(documents[0].root, *HELM_VALUES):
        values = dig(documents[0].root, *HELM_VALUES)
        if isinstance(values, str):
            text, documents = _unwrap(documents[0], HELM_VALUES, problems)
        else:
            text = text_at(text, HELM_VALUES)
            documents = [Document(source, values, documents[0].line_of(HELM_VALUES))]
    return text, documents


def _only(documents: list[Document], noun: str, source: str, problems: list[Problem]) -> Document:
    if not documents:
        raise InvalidInputError([*problems, Problem(source, 1, "", f"has no {noun}. Add one, or correct the path.")])
    if len(documents) > 1:
        raise InvalidInputError([*problems, documents[1].problem([], f"is a second {noun}. Keep one, or join them.")])
    return documents[0]


def _unwrap(outer: Document, path: tuple[str, ...], problems: list[Problem]) -> tuple[str, list[Document]]:
    """Parses a catalogue that is a text inside another document. Line numbers stay those of the outer file."""
    text: str = dig(outer.root, *path)
    # The text of a `|` block starts on the line below its key.
    first_line = outer.line_of(path) + 1
    return text, parse_documents(text, outer.source, problems, first_line=first_line, quoting=True)


def _warn_of_other_name(config_map: Document, settings: Settings) -> Iterator[Problem]:
    for key, used in (("name", names.CATALOGUE), ("namespace", settings.platform_namespace)):
        if dig(config_map.root, "metadata", key) not in (None, used):
            where = f"{settings.platform_namespace}/{names.CATALOGUE}"
            yield config_map.problem(
                ["metadata", key], f"is ignored: the catalogue goes to {where} (platformNamespace)."
            )


def _judge_unknown_keys(document: Document, problems: list[Problem]) -> Iterator[Problem]:
    """Adds each misspelt key to `problems`, and yields a warning for each other unknown key."""
    for key in (unknown for unknown in unknown_keys(Catalogue, document.root) if not unknown.forbidden):
        word = str(key.path[-1])
        # A key that resembles a key which is also set must be nearly the same to count as a misspelling.
        # For example, `priceId` beside `price` is a field of its own.
        if guess := near_miss(word, key.unused) or near_miss(word, key.known, cutoff=0.9):
            problems.append(document.problem(key.path, f'unknown key. Did you mean "{guess}"?'))
            with suppress(ValueError):
                problems.remove(document.problem((*key.path[:-1], guess), "is required. Add it."))
        else:
            yield document.problem(key.path, "is not a key that kubedc-quota reads. It is published untouched.")


def _offers_in(document: Document) -> Offers | None:
    plans, addons = dig(document.root, "plans"), dig(document.root, "addons") or {}
    if isinstance(plans, dict) and isinstance(addons, dict):
        return Offers(frozenset(plans), frozenset(addons))
    return None

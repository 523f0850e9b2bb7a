"""Changes entries in an organizations file, and keeps every other byte: comments, order, line endings and encoding."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from kubedc_quota.errors import CannotRunError, InvalidInputError
from kubedc_quota.moving.entries import as_text, with_changes
from kubedc_quota.moving.splicing import Pair, SharedEntryError, Span, Splicer
from kubedc_quota.quota import names
from kubedc_quota.quota.kinds import dig, mapping_at
from kubedc_quota.quota.organization import State
from kubedc_quota.sources.annotations import BY_FIELD, annotations_for
from kubedc_quota.sources.document import parse_documents
from kubedc_quota.sources.text import decode, display_name, encoding_of
from kubedc_quota.sources.writing import unquoted

_BLANK_FIELDS = dict.fromkeys([*BY_FIELD, "projects"]) | {"subscription": State.ACTIVE.value, "hold": ""}
_BLANK_ANNOTATIONS = dict.fromkeys([*BY_FIELD.values(), names.PLAN_NAME])


class Written(NamedTuple):
    """What a file has of one organization."""

    values: dict[str, Any]
    """Its entry, or the metadata of its manifest."""
    is_manifest: bool


class FileEdit:
    def __init__(self, path: Path, loaded: str | None) -> None:
        """`loaded` is the text from which the changes were planned."""
        self._path, self._source = path, display_name(path)
        self._content = self._read()
        if decode(self._content, self._source) != loaded:
            raise self._changed_meanwhile()
        # With no byte order of its own choosing, so that a mark stays as it is.
        encoding = encoding_of(self._content).removesuffix("-sig")
        self._encoding = (
            f"{encoding}-{'le' if self._content[0] == 0xFF else 'be'}" if encoding in ("utf-16", "utf-32") else encoding
        )
        text = self._content.decode(self._encoding)
        self._before, original, self._after = text.partition(text.lstrip("\ufeff").rstrip("\x1a"))
        self._splicer = Splicer(original, self._encoding, is_json=path.suffix.lower() == ".json")
        self._places = dict(place for root in self._splicer.roots for place in _places_in(root))
        self.written = dict(_written_in(loaded))

    def change(self, name: str, changes: Mapping[str, Any]) -> None:
        """Sets these fields of its entry, and removes those that are None. Once for each organization."""
        if name not in self._places:
            raise SharedEntryError("its entry is merged in from elsewhere, so edit that by hand")
        place, (old, is_manifest) = self._places[name], self.written[name]
        if not is_manifest:
            new = with_changes(old, unquoted(dict(changes)))
            self._splicer.change(place, old, new, _BLANK_FIELDS)
        else:
            annotations = with_changes(mapping_at(old, "annotations"), annotations_for(changes))
            new = old | {"annotations": annotations}
            if "annotations" in place.value.pairs:
                self._splicer.change(
                    place.value.pairs["annotations"], old["annotations"], annotations, _BLANK_ANNOTATIONS
                )
            else:
                self._splicer.change(place, old, new, {})
        self.written[name] = Written(new, is_manifest)

    def checked_text(self) -> str:
        """As a reader will get it. YAML has many forms, so it is read back, and must differ in just what was meant."""
        text = decode(self._new_content(), self._source)
        with suppress(InvalidInputError):
            if _meaning(dict(_written_in(text))) == _meaning(self.written):
                return text
        raise CannotRunError(f"{self._source} cannot be edited safely, so nothing was changed. Edit it by hand.")

    def diff(self) -> Iterator[str]:
        for number, lines in self._splicer.diff():
            yield from (f"{self._source}:{number}", *lines)

    @staticmethod
    def save_all(edits: Sequence["FileEdit"]) -> None:
        """No file is replaced until all are ready, and none has changed. Each is written whole or not at all."""
        with ExitStack() as drafts:
            try:
                ready = [edit._draft(drafts) for edit in edits]
                for edit in edits:
                    if edit._read() != edit._content:
                        raise edit._changed_meanwhile()
                for draft, target in ready:
                    draft.replace(target)
            except OSError as error:
                raise CannotRunError(
                    f"{display_name(Path(error.filename or ''))}: cannot be written: {error.strerror}."
                ) from None
            drafts.pop_all()

    def _draft(self, drafts: ExitStack) -> tuple[Path, Path]:
        """The draft is also a lock, as git's are, so that two commands cannot both replace the same version."""
        target = self._path.resolve()
        draft = target.with_name(f".{target.name}.lock")
        try:
            draft.touch(0o600, exist_ok=False)
        except FileExistsError:
            raise CannotRunError(
                f"Another command is editing {self._source}. If none is, delete {display_name(draft)}."
            ) from None
        drafts.callback(draft.unlink, missing_ok=True)
        draft.write_bytes(self._new_content())
        draft.chmod(target.stat().st_mode)
        return draft, target

    def _new_content(self) -> bytes:
        return (self._before + self._splicer.text + self._after).encode(self._encoding)

    def _read(self) -> bytes:
        try:
            return self._path.read_bytes()
        except OSError:
            raise self._changed_meanwhile() from None

    def _changed_meanwhile(self) -> CannotRunError:
        return CannotRunError(f"{self._source} has changed meanwhile, so nothing was changed. Run this again.")


def _places_in(root: Span) -> Iterator[tuple[str, Pair]]:
    """Where each organization's entry or metadata stands."""
    top = root.pairs
    if "organizations" in top:
        yield from top["organizations"].value.pairs.items()
    for manifest in top["items"].value.children if "items" in top else [root]:
        if (metadata := manifest.pairs.get("metadata")) and (name := metadata.value.pairs.get("name")):
            yield getattr(name.value.event, "value", ""), metadata


def _written_in(text: str) -> Iterator[tuple[str, Written]]:
    for document in parse_documents(text, "", []):
        if dig(document.root, "kind"):
            for manifest in dig(document.root, "items") or [document.root]:
                yield dig(manifest, "metadata", "name"), Written(mapping_at(manifest, "metadata"), is_manifest=True)
        else:
            for name, entry in mapping_at(document.root, "organizations").items():
                yield name, Written(entry, is_manifest=False)


def _meaning(written: Mapping[str, Written]) -> dict[str, object]:
    """A field that is blank means the same as one that is left out."""

    def stated(values: object, blanks: Mapping[str, str | None]) -> object:
        if not isinstance(values, dict):
            return values
        return as_text({key: value for key, value in values.items() if value not in (None, blanks.get(key))})

    return {
        name: values | {"annotations": stated(values.get("annotations"), {})}
        if is_manifest
        else stated(values, _BLANK_FIELDS)
        for name, (values, is_manifest) in written.items()
    }

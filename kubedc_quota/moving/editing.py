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

# A field that `<<` merges into an entry cannot be deleted there. It is overridden with a value that means "not set".
_BLANK_FIELDS = dict.fromkeys([*BY_FIELD, "projects"]) | {"subscription": State.ACTIVE.value, "hold": ""}
_BLANK_ANNOTATIONS = dict.fromkeys([*BY_FIELD.values(), names.PLAN_NAME])


class StoredEntry(NamedTuple):
    """One organization, as its file has it."""

    values: dict[str, Any]
    """The organization's entry, or the metadata of its manifest."""
    is_manifest: bool


class FileEdit:
    """The pending changes to one file. Nothing is written before `save_all`."""

    def __init__(self, path: Path, loaded: str | None) -> None:
        """`loaded` is the text from which the changes were planned. Raises if the file has changed since."""
        self._path = path
        self._source = display_name(path)
        self._content = self._read()
        if decode(self._content, self._source) != loaded:
            raise self._changed_meanwhile()
        self._encoding = _exact_encoding(self._content)
        text = self._content.decode(self._encoding)
        # A byte-order mark and a final Ctrl-Z are kept from the parser, and put back when the file is saved.
        self._before, original, self._after = text.partition(text.lstrip("\ufeff").rstrip("\x1a"))
        self._splicer = Splicer(original, self._encoding, is_json=path.suffix.lower() == ".json")
        self._places = dict(place for root in self._splicer.roots for place in _places_in(root))
        self.written = dict(_entries_in(loaded))

    def change(self, name: str, changes: Mapping[str, Any]) -> None:
        """Sets these fields of the entry, and removes those that are None. Call this once for an organization."""
        if name not in self._places:
            raise SharedEntryError("its entry is merged in from elsewhere, so edit that by hand")
        place = self._places[name]
        old, is_manifest = self.written[name]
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
        self.written[name] = StoredEntry(new, is_manifest)

    def checked_text(self) -> str:
        """The edited text, as `read_text` will return it.

        YAML has many forms, so the text is parsed again. Raises unless exactly the intended fields have changed.
        """
        text = decode(self._new_content(), self._source)
        with suppress(InvalidInputError):
            if _meaning(dict(_entries_in(text))) == _meaning(self.written):
                return text
        raise CannotRunError(f"{self._source} cannot be edited safely, so nothing was changed. Edit it by hand.")

    def diff(self) -> Iterator[str]:
        for number, lines in self._splicer.diff():
            yield from (f"{self._source}:{number}", *lines)

    @staticmethod
    def save_all(edits: Sequence["FileEdit"]) -> None:
        """Saves the files, or raises without saving any if one of them has changed since it was read.

        Each file is replaced by renaming a complete draft, so a reader never sees half a file.
        """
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
        """Writes the new content beside the file, and returns the paths of the draft and the file.

        As in git, the draft is also a lock, so that two commands cannot both replace the same version.
        """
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


def _exact_encoding(content: bytes) -> str:
    """A codec that neither adds nor removes a byte-order mark, so that the file keeps the mark that it has."""
    encoding = encoding_of(content).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        return f"{encoding}-le" if content[0] == 0xFF else f"{encoding}-be"
    return encoding


def _places_in(root: Span) -> Iterator[tuple[str, Pair]]:
    """Each organization's name, and the place of its entry or of its manifest's metadata."""
    top = root.pairs
    if "organizations" in top:
        yield from top["organizations"].value.pairs.items()
    manifests = top["items"].value.children if "items" in top else [root]
    for manifest in manifests:
        metadata = manifest.pairs.get("metadata")
        if metadata and "name" in metadata.value.pairs:
            yield getattr(metadata.value.pairs["name"].value.event, "value", ""), metadata


def _entries_in(text: str) -> Iterator[tuple[str, StoredEntry]]:
    for document in parse_documents(text, "", []):
        if dig(document.root, "kind"):
            for manifest in dig(document.root, "items") or [document.root]:
                yield dig(manifest, "metadata", "name"), StoredEntry(mapping_at(manifest, "metadata"), is_manifest=True)
        else:
            for name, entry in mapping_at(document.root, "organizations").items():
                yield name, StoredEntry(entry, is_manifest=False)


def _meaning(written: Mapping[str, StoredEntry]) -> dict[str, object]:
    """The entries in a form that can be compared: a blank field means the same as a field that is left out."""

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

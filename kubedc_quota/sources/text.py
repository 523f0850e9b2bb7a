"""The one place where bytes become text."""

import codecs
import os
from pathlib import Path

from kubedc_quota.errors import CannotRunError, InvalidInputError, Problem

MAX_FILE_BYTES = 64 * 2**20
SUFFIXES = (".yaml", ".yml", ".json")

# The other encodings that a file may have. With every encoding to choose from, chardet reads José as Josť.
_OTHER_ENCODINGS = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252")


def display_name(path: Path) -> str:
    """The path relative to the current folder, where it is under it, so that editors and CI logs can link to it."""
    try:
        return str(path.absolute().relative_to(Path.cwd()))
    except ValueError:
        return str(path)


def files_at(path: Path) -> list[Path]:
    """The file itself, or the YAML and JSON files at any depth of a folder. Hidden files are left out."""
    if not path.is_dir():
        return [path]

    def fail(error: OSError) -> None:
        raise _unreadable(Path(error.filename), error)

    found = []
    for folder, subfolders, files in os.walk(path, onerror=fail):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        found += [Path(folder, name) for name in files if name.lower().endswith(SUFFIXES) and not name.startswith(".")]
    if not found:
        message = f"has no {', '.join(SUFFIXES)} file. Add one, or correct the path."
        raise InvalidInputError([Problem(display_name(path), 0, "", message)])
    return sorted(found)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise _unreadable(path, error) from None
    if len(content) > MAX_FILE_BYTES:
        message = f"is larger than {MAX_FILE_BYTES // 2**20} MiB. Split it into a folder of files."
        raise InvalidInputError([Problem(display_name(path), 0, "", message)])
    return decode(content, display_name(path))


def decode(content: bytes, source: str) -> str:
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        name = "windows-1252" if encoding == "cp1252" else encoding.removesuffix("-sig")
        message = f"is not valid {name} text. Save the file as UTF-8."
        raise InvalidInputError([Problem(source, line, "", message)]) from None
    # Joining files leaves a byte-order mark at the start of each, and DOS tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a")


def encoding_of(content: bytes) -> str:
    """The name of the Python codec that reads the content."""
    if content.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    if _is_utf8(content):
        return "utf-8"
    import chardet  # It takes 0.2 s to load, which nearly every run is spared.

    guess = chardet.detect(content, include_encodings=_OTHER_ENCODINGS, compat_names=False, empty_input_encoding=None)
    # chardet names no encoding for a short file with a control character in it, such as a final Ctrl-Z.
    encoding = guess["encoding"] or "cp1252"
    if encoding == "cp1252" and b"\0" in content[:2]:
        # chardet misses UTF-16 without a byte-order mark if the file is tiny, or has little ASCII in it.
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return encoding


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    # ASCII text in UTF-16 or UTF-32 is valid UTF-8 too, but has a zero among its first two bytes.
    return b"\0" not in content[:2]


def _unreadable(path: Path, error: OSError) -> CannotRunError:
    return CannotRunError(f"{display_name(path)}: cannot be read: {error.strerror}. Check the path.")

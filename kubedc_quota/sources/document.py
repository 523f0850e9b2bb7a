"""YAML as mappings, lists and text, with the line of every key.

This builds on the parser's events and not on its loader, because the loader guesses (`no` becomes false, `010`
becomes 8, `1.10` loses its 0), lets a duplicate key win in silence, and expands aliases without limit.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import yaml

from kubedc_quota.errors import InvalidInputError, Problem, printable, quote

MAX_DEPTH = 64
MAX_VALUES = 5_000_000
MAX_ALIASED_VALUES = 2_000_000
CHARACTERS_PER_VALUE = 64
"""Behind an alias, a long text counts as many values, because a model copies it for each use."""

_Parser = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep. Flatten it."
_TOO_MANY = f"holds more than {MAX_VALUES:,} values. Split it into a folder of files."
_TABLE = re.compile(r'sep=.$|("[^"]*"|\w[\w .-]*)([,;\t] *("[^"]*"|[\w.-][\w .-]*|))+$')
_ESCAPED_PAIR = re.compile(r"\\\\|(\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2})")
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_CORE_TYPES = ("str", "int", "float", "bool", "null", "map", "seq", "timestamp", "merge")
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in _CORE_TYPES)}


class Unquoted(str):
    """A scalar that other readers may take for a number or a boolean. Kept apart only where it is written out again."""

    __slots__ = ()


class Line(int):
    """A line that knows its file, in a document that was merged from several."""

    source: str


class BlankLine(int):
    """The line of a key with nothing after it. Its value is None, like that of a written `null`."""

    __slots__ = ()


class Mapping(dict[str, Any]):
    __slots__ = ("lines",)
    lines: dict[str, int]


class Items(list[Any]):
    __slots__ = ("lines",)
    lines: list[int]


@dataclass(frozen=True)
class Document:
    source: str
    root: Any
    line: int = 0

    def problem(self, path: Sequence[str | int], message: str) -> Problem:
        field = "".join(f"[{step}]" if isinstance(step, int) else f".{printable(step[:100])}" for step in path)
        line = self.line_of(path)
        return Problem(getattr(line, "source", self.source), int(line), field.removeprefix("."), message)

    def line_of(self, path: Sequence[Any]) -> int:
        """The line of the deepest part of the path that exists."""
        node, line = self.root, self.line
        for step in path:
            if not (isinstance(node, Mapping) and step in node) and not (
                isinstance(node, Items) and isinstance(step, int)
            ):
                break
            node, line = node[step], node.lines[step]
        return line


def parse_documents(
    text: str, source: str, problems: list[Problem], *, first_line: int = 1, quoting: bool = False
) -> list[Document]:
    """Every document that is not empty. Duplicate keys go to `problems`; what ends the reading is raised."""
    builder, text = _Builder(source, first_line, problems, quoting), with_emoji_joined(text)
    if _TABLE.match(text[:1000].lstrip().partition("\n")[0].rstrip()):
        builder.fail(first_line, "looks like CSV. Only YAML and JSON are read: convert it to one of those.")
    try:
        if _has_too_many_values(text):
            builder.fail(first_line, _TOO_MANY)
        return list(builder.documents(text))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        if "nesting depth" in (error.problem or ""):  # The parser reads ahead, and may meet its own limit first.
            builder.fail(line + first_line, _TOO_DEEP)
        builder.fail(line + first_line, f"is not valid YAML: {error.problem}. {_syntax_fix(text, line, error)}")
    except (yaml.YAMLError, UnicodeError):
        found = re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]", text)
        line = text.count("\n", 0, found.start()) if found else 0
        builder.fail(line + first_line, "holds a control character. Remove it, and save the file as UTF-8 text.")


def blank_keys(value: object) -> Iterator[tuple[str, ...]]:
    """The path of each key with nothing after it, in a mapping and in the mappings below it."""
    if not isinstance(value, Mapping):
        return
    for key, child in value.items():
        if isinstance(value.lines[key], BlankLine):
            yield (key,)
        yield from ((key, *steps) for steps in blank_keys(child))


def with_emoji_joined(text: str) -> str:
    """JSON escapes an emoji as two halves, which YAML parsers refuse."""
    if "\\ud" not in text and "\\uD" not in text:
        return text
    return _ESCAPED_PAIR.sub(lambda found: json.loads(f'"{found[1]}"') if found[1] else found[0], text)


def text_at(text: str, path: Sequence[str]) -> str:
    """Part of a document that has been parsed, as a document of its own. Values keep their spelling and quotes."""
    documents = yaml.compose_all(with_emoji_joined(text), _Parser)
    node = next(each for each in documents if isinstance(each, yaml.MappingNode))
    for step in path:
        yaml.constructor.SafeConstructor().flatten_mapping(node)
        node = {key.value: value for key, value in node.value}[step]
    return str(yaml.serialize(node, allow_unicode=True, width=MAX_VALUES))


def _has_too_many_values(text: str) -> bool:
    """The parser alone counts many times faster than values can be built."""
    if len(text) < MAX_VALUES or not hasattr(_Parser, "raw_parse") or 2 * sum(map(text.count, ",:\n")) < MAX_VALUES:
        return False
    events: int = getattr(_Parser(text), "raw_parse")()  # noqa: B009
    # It also counts where each mapping, list and document ends.
    ends = sum(map(text.count, ("{", "[", ":\n"))) + 3 * text.count("\n---") + len(re.findall(r"- \w+:", text)) + 5
    return max(events // 2, events - ends) > MAX_VALUES


def _syntax_fix(text: str, line: int, error: yaml.MarkedYAMLError) -> str:
    # The parser stumbles a line or two after the cause.
    content = "\n".join(text.split("\n", line + 1)[max(line - 2, 0) : line + 1])
    if "Unicode character escape" in (error.problem or ""):
        return "Remove the \\u escape, which is only half of a character."
    if "\t" in content:
        return "Indent with spaces, not tabs."
    if "\xa0" in content:
        return "Replace the non-breaking spaces on this line or just above with plain ones."
    if "```" in content:
        return "Remove the Markdown fence (```) that was pasted in with it."
    if re.search(r"^\s*//", content, re.MULTILINE):
        return "Remove the // comment, or start it with #."
    if "end of stream" in (error.problem or ""):
        return "The file looks cut short; close the quote or bracket."
    return "Check the indentation, quotes and brackets on this line and the one before."


def _is_cut_off(key: str, mapping: Mapping) -> bool:
    """In braces, `cpu: 1,5` is one CPU and an empty key."""
    last = next(reversed(mapping.values()), None)
    return key[:1].isdigit() and isinstance(last, str) and last.isdigit()


class _Builder:
    def __init__(self, source: str, first_line: int, problems: list[Problem], quoting: bool) -> None:
        self._quoting = quoting
        self._source, self._first_line, self._problems = source, first_line, problems
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = self._aliased = self._long_text = 0
        self._path: list[str | int] = []

    def documents(self, text: str) -> Iterator[Document]:
        self._next = _Parser(text).get_event
        while not isinstance(event := self._next(), yaml.StreamEndEvent):
            if isinstance(event, yaml.DocumentStartEvent):
                self._anchors.clear()
                first = self._next()
                if (root := self._node(first)) is not None:
                    yield Document(self._source, root, self._line(first))

    def fail(self, line: int, message: str) -> NoReturn:
        raise InvalidInputError([*self._problems, Problem(self._source, line, "", message)]) from None

    def _line(self, event: Any) -> int:
        return int(event.start_mark.line) + self._first_line

    def _node(self, event: Any, *, is_key: bool = False) -> Any:
        if type(event) is yaml.AliasEvent:
            return self._alias(event)
        before = self._values + self._aliased + self._long_text
        self._values += 1
        if self._values > MAX_VALUES:
            self.fail(self._line(event), _TOO_MANY)
        if event.tag not in _TAGS:
            self.fail(self._line(event), f"the tag {quote(event.tag)} is not supported. Remove it.")
        value: Any
        if type(event) is yaml.ScalarEvent:
            self._long_text += len(event.value) // CHARACTERS_PER_VALUE
            value = None if event.value in _NULLS and event.implicit[0] and not is_key else event.value
            if self._quoting and value is not None and event.implicit[0] and not is_key:
                value = Unquoted(value)
        elif len(self._path) >= MAX_DEPTH:
            self.fail(self._line(event), _TOO_DEEP)
        else:
            value = self._mapping() if type(event) is yaml.MappingStartEvent else self._items()
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values + self._aliased + self._long_text - before)
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            alias = quote(f"*{event.anchor}")
            self.fail(
                self._line(event), f"{alias} has no finished anchor above it. Define it first, or quote the text."
            )
        value, size = self._anchors[event.anchor]
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            self.fail(self._line(event), f"its aliases expand to over {MAX_ALIASED_VALUES:,} values. Use fewer.")
        return value

    def _child(self, step: str | int, event: Any) -> Any:
        self._path.append(step)
        value = self._node(event)
        self._path.pop()
        return value

    def _items(self) -> Items:
        items = Items()
        items.lines = []
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            items.lines.append(self._line(event))
            items.append(self._child(len(items), event))
        return items

    def _mapping(self) -> Mapping:
        mapping = Mapping()
        mapping.lines = {}
        merges = []
        while type(event := self._next()) is not yaml.MappingEndEvent:
            line = self._line(event)
            key = None if isinstance(event, yaml.CollectionStartEvent) else self._node(event, is_key=True)
            if not isinstance(key, str):
                self.fail(line, "a key must be plain text. Check for a stray bracket or an unfilled template.")
            value = self._child(key, event := self._next())
            if value is None and not getattr(event, "value", ""):
                line = BlankLine(line)
            if key == "<<":
                merges += [(line, each) for each in (value if isinstance(value, Items) else [value])]
            elif value is None and _is_cut_off(key, mapping):
                message = f"a comma cut off {quote(key)}. Write numbers with no separators, and decimals with a dot."
                place = [*self._path, next(reversed(mapping))]
                self._problems.append(Document(self._source, None, line).problem(place, message))
            elif key in mapping:
                message = f"duplicate key, first on line {mapping.lines[key]}. Keep one of them."
                self._problems.append(Document(self._source, None, line).problem([*self._path, key], message))
            else:
                mapping[key], mapping.lines[key] = value, line
        for line, merged in merges:
            if not isinstance(merged, Mapping):
                self.fail(line, "<< merges mappings only. Point it at the anchor of a mapping.")
            for key in [key for key in merged if key not in mapping]:
                mapping[key], mapping.lines[key] = merged[key], merged.lines[key]
        return mapping

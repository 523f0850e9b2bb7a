"""Parses YAML into mappings, lists and text, and keeps the line of every key for error messages.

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
"""In an alias's size, this many characters count as one value, because a model copies a text for each use."""

_Parser = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep. Flatten it."
_TOO_MANY = f"has more than {MAX_VALUES:,} values. Split it into a folder of files."
_TABLE = re.compile(r'sep=.$|("[^"]*"|\w[\w .-]*)([,;\t] *("[^"]*"|[\w.-][\w .-]*|))+$')
_ESCAPED_PAIR = re.compile(r"\\\\|(\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2})")
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_CORE_TYPES = ("str", "int", "float", "bool", "null", "map", "seq", "timestamp", "merge")
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in _CORE_TYPES)}


class Unquoted(str):
    """A scalar that was written without quotes, and must be written out that way again.

    Other readers of YAML may take it for a number or a boolean, which quotes would change.
    """

    __slots__ = ()


class LineInFile(int):
    """A line number that also names its file, for a document that was merged from several files."""

    source: str


class BlankLine(int):
    """The line number of a key with nothing after it. The key's value is None, as for a written `null`."""

    __slots__ = ()


class YamlMapping(dict[str, Any]):
    """A mapping, with the line number of each key."""

    __slots__ = ("lines",)
    lines: dict[str, int]


class YamlList(list[Any]):
    """A list, with the line number of each item."""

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
        node = self.root
        line = self.line
        for step in path:
            is_key = isinstance(node, YamlMapping) and step in node
            is_index = isinstance(node, YamlList) and isinstance(step, int)
            if not (is_key or is_index):
                break
            line = node.lines[step]
            node = node[step]
        return line


def parse_documents(
    text: str, source: str, problems: list[Problem], *, first_line: int = 1, quoting: bool = False
) -> list[Document]:
    """Parses every document that is not empty.

    An error after which parsing can go on, such as a duplicate key, goes to `problems`. Any other error is raised. With
    `quoting`, a scalar that has no quotes becomes `Unquoted`.
    """
    builder = _Builder(source, first_line, problems, quoting)
    text = with_emoji_joined(text)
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
        control = re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]", text)
        line = text.count("\n", 0, control.start()) if control else 0
        builder.fail(line + first_line, "has a control character. Remove it, and save the file as UTF-8 text.")


def blank_keys(value: object) -> Iterator[tuple[str, ...]]:
    """The path of each key with nothing after it, in a mapping and in the mappings below it."""
    if not isinstance(value, YamlMapping):
        return
    for key, child in value.items():
        if isinstance(value.lines[key], BlankLine):
            yield (key,)
        yield from ((key, *steps) for steps in blank_keys(child))


def with_emoji_joined(text: str) -> str:
    """Replaces each escaped surrogate pair with its character. JSON writes an emoji so, and YAML refuses that."""
    if "\\ud" not in text and "\\uD" not in text:
        return text
    return _ESCAPED_PAIR.sub(lambda match: json.loads(f'"{match[1]}"') if match[1] else match[0], text)


def text_at(text: str, path: Sequence[str]) -> str:
    """The YAML text of the value at `path`, in a text known to be valid. Values keep their spelling and quotes."""
    documents = yaml.compose_all(with_emoji_joined(text), _Parser)
    node = next(document for document in documents if isinstance(document, yaml.MappingNode))
    for step in path:
        yaml.constructor.SafeConstructor().flatten_mapping(node)
        node = {key.value: value for key, value in node.value}[step]
    return str(yaml.serialize(node, allow_unicode=True, width=MAX_VALUES))


def _has_too_many_values(text: str) -> bool:
    """Refuses a huge file early. The parser can count its events many times faster than we can build values."""
    if len(text) < MAX_VALUES or not hasattr(_Parser, "raw_parse") or 2 * sum(map(text.count, ",:\n")) < MAX_VALUES:
        return False
    events: int = getattr(_Parser(text), "raw_parse")()  # noqa: B009
    # The end of each mapping, list and document is an event too, but no value.
    ends = sum(map(text.count, ("{", "[", ":\n"))) + 3 * text.count("\n---") + len(re.findall(r"- \w+:", text)) + 5
    return max(events // 2, events - ends) > MAX_VALUES


def _syntax_fix(text: str, line: int, error: yaml.MarkedYAMLError) -> str:
    # The parser reports an error up to two lines after its cause.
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


def _is_cut_off(key: str, mapping: YamlMapping) -> bool:
    """Whether the key is really the end of a number. In braces, YAML reads `cpu: 1,5` as `cpu: 1` and a key `5`."""
    last = next(reversed(mapping.values()), None)
    return key[:1].isdigit() and isinstance(last, str) and last.isdigit()


class _Builder:
    """Builds documents from the parser's events, within the limits on depth and size."""

    def __init__(self, source: str, first_line: int, problems: list[Problem], quoting: bool) -> None:
        self._quoting = quoting
        self._source = source
        self._first_line = first_line
        self._problems = problems
        self._anchors: dict[str, tuple[Any, int]] = {}
        """The value of each anchor, and its size as a number of values."""
        self._values = self._aliased = self._long_text = 0
        self._path: list[str | int] = []

    def documents(self, text: str) -> Iterator[Document]:
        self._next = _Parser(text).get_event
        for event in self._events_until(yaml.StreamEndEvent):
            if isinstance(event, yaml.DocumentStartEvent):
                self._anchors.clear()
                first = self._next()
                root = self._node(first)
                if root is not None:
                    yield Document(self._source, root, self._line(first))

    def fail(self, line: int, message: str) -> NoReturn:
        raise InvalidInputError([*self._problems, Problem(self._source, line, "", message)]) from None

    def _events_until(self, end: type[yaml.Event]) -> Iterator[Any]:
        """The next events, up to the first of the type `end`, which is consumed too."""
        event = self._next()
        while type(event) is not end:
            yield event
            event = self._next()

    def _line(self, event: Any) -> int:
        return int(event.start_mark.line) + self._first_line

    def _node(self, event: Any, *, is_key: bool = False) -> Any:
        if type(event) is yaml.AliasEvent:
            return self._alias(event)
        size_before = self._values + self._aliased + self._long_text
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
            self._anchors[event.anchor] = (value, self._values + self._aliased + self._long_text - size_before)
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

    def _items(self) -> YamlList:
        items = YamlList()
        items.lines = []
        for event in self._events_until(yaml.SequenceEndEvent):
            items.lines.append(self._line(event))
            items.append(self._child(len(items), event))
        return items

    def _mapping(self) -> YamlMapping:
        mapping = YamlMapping()
        mapping.lines = {}
        merges = []
        for event in self._events_until(yaml.MappingEndEvent):
            line = self._line(event)
            key = None if isinstance(event, yaml.CollectionStartEvent) else self._node(event, is_key=True)
            if not isinstance(key, str):
                self.fail(line, "a key must be plain text. Check for a stray bracket or an unfilled template.")
            value_event = self._next()
            value = self._child(key, value_event)
            if value is None and not getattr(value_event, "value", ""):
                line = BlankLine(line)
            if key == "<<":
                merges += [(line, merged) for merged in (value if isinstance(value, YamlList) else [value])]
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
            if not isinstance(merged, YamlMapping):
                self.fail(line, "<< merges mappings only. Point it at the anchor of a mapping.")
            for key in [key for key in merged if key not in mapping]:
                mapping[key], mapping.lines[key] = merged[key], merged.lines[key]
        return mapping

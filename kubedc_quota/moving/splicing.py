"""Changes values in a YAML text by replacing as little of the text as possible.

Loading and dumping the document would lose the author's comments, quotes and layout.
"""

import json
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import yaml

from kubedc_quota.sources.writing import on_one_line

_BREAK = re.compile("\r\n|[\n\r\x85\u2028\u2029]")
_Parser = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class SharedEntryError(ValueError):
    """The entry shares its text with other entries through a YAML anchor, so an edit would change them too."""


@dataclass(eq=False)
class Span:
    """A YAML node and its place in the text. It is built from parser events, which keep aliases as aliases."""

    event: Any
    start: int
    end: int
    children: list["Span"] = field(default_factory=list)

    @property
    def pairs(self) -> dict[str, "Pair"]:
        if not isinstance(self.event, yaml.MappingStartEvent):
            return {}
        pairs = map(Pair, self.children[::2], self.children[1::2])
        return {getattr(pair.key.event, "value", ""): pair for pair in pairs}

    @property
    def is_alias(self) -> bool:
        return isinstance(self.event, yaml.AliasEvent)

    def anchors(self) -> set[str]:
        """The anchors that this node and the nodes below it define."""
        own = set() if self.is_alias else {self.event.anchor}
        return own.union(*(child.anchors() for child in self.children))


class Pair(NamedTuple):
    """A key and its value. For an item of a list, both are the item."""

    key: Span
    value: Span


class _Splice(NamedTuple):
    """Replaces the original text from `start` to `end` with `text`."""

    start: int
    end: int
    text: str


class Splicer:
    def __init__(self, original: str, encoding: str, *, is_json: bool) -> None:
        self.original = original
        self._encoding = encoding
        self._is_json = is_json
        self._line_starts = [0, *(line_break.end() for line_break in _BREAK.finditer(original))]
        first_break = _BREAK.search(original)
        self._newline = first_break[0] if first_break else "\n"
        self._aliased: set[str] = set()
        self._splices: list[_Splice] = []
        self.roots = self._parse()

    def change(self, pair: Pair, old: Any, new: Any, blanks: Mapping[str, str | None]) -> None:
        """Plans the splices that turn the pair's value from `old` into `new`.

        A key that `<<` may merge in cannot be deleted. If `blanks` has a value for that key, the key gets that value.
        """
        self._splices += list(self._changes(pair, old, new, blanks))

    @property
    def text(self) -> str:
        return self._applied(self._in_order(), 0, len(self.original))

    def diff(self) -> Iterator[tuple[int, list[str]]]:
        """The lines that each change removes and adds, with the number of its first line."""
        for number, on_line in groupby(self._in_order(), lambda splice: bisect_right(self._line_starts, splice.start)):
            splices = list(on_line)
            start, end = self._line_starts[number - 1], self._end_of_line(splices[-1].end)
            old, new = self.original[start:end].splitlines(), self._applied(splices, start, end).splitlines()
            removed, added = [line for line in old if line not in new], [line for line in new if line not in old]
            first = number + 1 if old[:1] == new[:1] else number
            yield first, [*(f"- {line}" for line in removed), *(f"+ {line}" for line in added)]

    def _in_order(self) -> list[_Splice]:
        """The sort is stable, so additions at one place keep their order, which is the innermost first."""
        return sorted(self._splices, key=lambda splice: (splice.start, splice.end))

    def _applied(self, splices: list[_Splice], start: int, end: int) -> str:
        parts = []
        for splice in splices:
            parts += [self.original[start : splice.start], splice.text]
            start = max(start, splice.end)
        return "".join([*parts, self.original[start:end]])

    def _changes(self, pair: Pair, old: Any, new: Any, blanks: Mapping[str, str | None]) -> Iterable[_Splice]:
        if old == new:
            return ()
        node = pair.value
        inner_splices = None
        self._require_unshared(set() if node.is_alias else {node.event.anchor})
        if isinstance(old, dict) and isinstance(new, dict):
            inner_splices = self._in_mapping(node, old, new, blanks)
        elif isinstance(old, list) and isinstance(new, list) and node.children:
            inner_splices = self._in_list(node, old, new)
        return [self._replacement(pair, new)] if inner_splices is None else inner_splices

    def _in_mapping(
        self, node: Span, old: dict[str, Any], new: dict[str, Any], blanks: Mapping[str, str | None]
    ) -> list[_Splice] | None:
        """The splices that change a mapping key by key. None if the mapping must be replaced as a whole."""
        pairs = node.pairs
        gone = [key for key in old if key not in new]
        if node.is_alias or "<<" in pairs:
            if not set(gone) <= blanks.keys():
                return None
            new = new | {key: blanks[key] for key in gone}
            gone = []
        added = {key: value for key, value in new.items() if key not in pairs and (key not in old or old[key] != value)}
        texts = [f"{self._as_yaml(key)}: {self._as_yaml(value)}" for key, value in added.items()]
        if node.is_alias:
            # `*shared` becomes `{<<: *shared, key: value}`, which leaves the anchor's other users as they are.
            items = ", ".join([f"<<: *{node.event.anchor}", *texts])
            return [_Splice(node.start, node.end, f"{{{items}}}")]
        if len(gone) == len(pairs):
            return None
        splices = self._removals(node, list(pairs.values()), [pairs[key] for key in gone])
        for key in (key for key in pairs if key in new):
            splices += self._changes(pairs[key], old.get(key), new[key], {})
        return splices + self._additions(node, texts, " " * node.children[0].event.start_mark.column)

    def _in_list(self, node: Span, old: list[Any], new: list[Any]) -> list[_Splice] | None:
        """The splices that change a list item by item. None if the list must be replaced as a whole."""
        items = [Pair(child, child) for child in node.children]
        prefix = self._text_before(node.children[-1])
        if not (new and (node.event.flow_style or prefix.strip() == "-")):
            return None
        if len(new) < len(old):
            gone = [item for item, value in zip(items, old, strict=True) if value not in new]
            return self._removals(node, items, gone) if [value for value in old if value in new] == new else None
        splices = [splice for change in zip(items, old, new, strict=False) for splice in self._changes(*change, {})]
        return splices + self._additions(node, list(map(self._as_yaml, new[len(old) :])), prefix)

    def _replacement(self, pair: Pair, value: object) -> _Splice:
        """Replaces a whole value. A text keeps the kind of quotes that the old value had."""
        key, old = pair
        self._require_unshared(old.anchors())
        style = getattr(old.event, "style", "")
        text = self._as_yaml(value, quoted=style == '"')
        if isinstance(value, str) and style == "'" and "'" not in value and self._is_plain(value):
            text = f"'{value}'"
        is_inline = old.end > old.start and not _BREAK.search(self.original, key.end, old.start)
        return _Splice(old.start, old.end, text) if key is old or is_inline else _Splice(key.end, old.end, f": {text}")

    def _removals(self, node: Span, pairs: Sequence[Pair], gone: Sequence[Pair]) -> list[_Splice]:
        """The splices that remove the pairs in `gone`. At least one of `pairs` must stay."""
        splices = []
        is_first = True
        # In `- cpu: 4` and in braces, the first key shares its line, and the next key must take its place.
        shares_line = node.event.flow_style or (
            pairs[0].key is not pairs[0].value and self._text_before(pairs[0].key).strip()
        )
        for position, pair in enumerate(pairs):
            if pair not in gone:
                is_first = False
                continue
            self._require_unshared(pair.value.anchors())
            if is_first and shares_line:
                splices.append(_Splice(pair.key.start, pairs[position + 1].key.start, ""))
            elif node.event.flow_style:
                splices.append(_Splice(pairs[position - 1].value.end, pair.value.end, ""))
            else:
                line_above = self._line_starts[bisect_right(self._line_starts, pair.key.start) - 2]
                splices.append(_Splice(self._end_of_line(line_above), self._end_of_line(pair.value.end), ""))
        return splices

    def _additions(self, node: Span, texts: list[str], prefix: str) -> list[_Splice]:
        end = node.children[-1].end
        if node.event.flow_style:
            return [_Splice(end, end, f", {text}") for text in texts]
        end = self._end_of_line(end)
        return [_Splice(end, end, f"{self._newline}{prefix}{text}") for text in texts]

    def _require_unshared(self, anchors: set[str]) -> None:
        if anchors & self._aliased:
            raise SharedEntryError("its entry has an anchor that others use, so edit it by hand")

    def _text_before(self, node: Span) -> str:
        """The text between the start of the node's line and the node."""
        return self.original[self._line_starts[bisect_right(self._line_starts, node.start) - 1] : node.start]

    def _end_of_line(self, position: int) -> int:
        line_break = _BREAK.search(self.original, position)
        return line_break.start() if line_break else len(self.original)

    def _as_yaml(self, value: object, *, quoted: bool = False) -> str:
        """The value on one line. JSON is valid YAML, and its escapes can spell any character in any encoding."""
        if quoted or self._is_json:
            return json.dumps(value)
        text = on_one_line(value)
        return text if self._is_plain(text) else json.dumps(value)

    def _is_plain(self, text: str) -> bool:
        """Whether the text needs no escapes: it stays on one line, and the file's encoding has its characters."""
        return text.isprintable() and text.encode(self._encoding, "replace").decode(self._encoding) == text

    def _parse(self) -> list[Span]:
        def position(mark: Any) -> int:
            return (
                int(self._line_starts[mark.line] + mark.column)
                if mark.line < len(self._line_starts)
                else len(self.original)
            )

        open_nodes = [Span(None, 0, 0)]
        # The parser refuses escaped surrogates and a stray byte-order mark. The stand-ins keep every position.
        readable = re.sub(r"\\u[dD][89a-fA-F]", r"\\u00", self.original).replace("\n\ufeff", "\n ")
        for event in yaml.parse(readable, _Parser):
            if isinstance(event, yaml.NodeEvent):
                node = Span(event, position(event.start_mark), position(event.end_mark))
                if getattr(event, "style", "") in ("|", ">"):
                    node.end = node.start + len(self.original[node.start : node.end].rstrip())
                open_nodes[-1].children.append(node)
                if isinstance(event, yaml.CollectionStartEvent):
                    open_nodes.append(node)
                elif node.is_alias:
                    self._aliased.add(str(event.anchor))
            elif isinstance(event, yaml.CollectionEndEvent):
                node = open_nodes.pop()
                node.end = position(event.end_mark) if node.event.flow_style else node.children[-1].end
        return open_nodes[0].children

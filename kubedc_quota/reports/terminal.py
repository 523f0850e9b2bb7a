"""Tables and text for the terminal reports. Rich's markup is off, so that a user's text is printed as it is."""

import shutil
from collections.abc import Iterable, Sequence

from rich.console import Console, RenderableType
from rich.table import Column, Table
from rich.text import Text

from kubedc_quota.errors import printable

_PIPE_WIDTH = 200
_GUTTER = 2


def plain(text: object, style: str = "") -> Text:
    return Text(printable(str(text)), style)


def lines(texts: Iterable[Text]) -> Text:
    return Text("\n").join(texts)


def table(*headings: str, numbers: Iterable[int] = ()) -> Table:
    """`numbers` has the positions of the columns to align right. A cell that is too long wraps, and is never cut."""
    right = set(numbers)
    columns = [
        Column(plain(heading), justify="right" if position in right else "left", overflow="fold")
        for position, heading in enumerate(headings)
    ]
    return Table(*columns, box=None, pad_edge=False, show_header=any(headings), header_style="dim")


def width_of(rows: Iterable[Sequence[Text]]) -> int:
    """The width that a table of these rows needs so that no cell wraps."""
    return sum(max(cell.cell_len for cell in column) + _GUTTER for column in zip(*rows, strict=True)) - _GUTTER


def terminal_width() -> int:
    return shutil.get_terminal_size((_PIPE_WIDTH, 0)).columns


def show(blocks: Iterable[RenderableType]) -> None:
    """Prints the blocks to stdout, with an empty line between them."""
    console = Console(markup=False, emoji=False, highlight=False, width=terminal_width())
    with console.capture() as captured:
        for block in blocks:
            console.print(block)
            console.line()
    print("\n".join(line.rstrip() for line in captured.get().rstrip().splitlines()))

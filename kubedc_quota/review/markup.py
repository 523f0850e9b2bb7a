"""Builds HTML in which everything is escaped unless it was built here."""

from collections.abc import Iterable
from html import escape


class Html(str):
    __slots__ = ()


def tag(name: str, /, *children: str | Iterable[str], **attributes: object) -> Html:
    """`class_` becomes `class`, and `aria_label` becomes `aria-label`."""
    spelt = "".join(f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"' for key, value in attributes.items())
    if name in ("meta", "input", "link"):
        return Html(f"<{name}{spelt}>")
    parts = (part for child in children for part in ([child] if isinstance(child, str) else child))
    return Html(
        f"<{name}{spelt}>{''.join(each if isinstance(each, Html) else escape(each) for each in parts)}</{name}>"
    )

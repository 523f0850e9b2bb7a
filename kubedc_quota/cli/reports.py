"""The commands that only read and report."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()

"""The billing API."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()

"""Guesses at what was meant, for the second half of an error message."""

import difflib
import re
from collections.abc import Collection

from kubedc_quota.errors import listing, quote

_NEGATION = re.compile("in|un|dis|de|no[nt]?")
_OPPOSITES = (("min", "max"), ("enab", "disab"))


def near_miss(word: str, known: Collection[str], cutoff: float = 0.8) -> str | None:
    by_letters = {_letters(candidate): candidate for candidate in known}
    matches = difflib.get_close_matches(letters := _letters(word[:100]), by_letters, cutoff=cutoff)
    return next((by_letters[match] for match in matches if not _are_opposed(letters, match)), None)


def unknown(noun: str, word: str, known: Collection[str]) -> str:
    if guess := near_miss(word, known, cutoff=0.7):
        fix = f"Did you mean {quote(guess)}?"
    else:
        fix = f"Use one of: {listing(known)}." if known else "None is defined; remove it."
    return f"unknown {noun} {quote(word)}. {fix}"


def _are_opposed(one: str, other: str) -> bool:
    """`inactive` is spelt much like `active`, and whoever follows that guess gives a cluster away."""
    for word, guess in ((one, other), (other, one)):
        negation = _NEGATION.match(word)
        if negation and not _NEGATION.match(guess) and word[negation.end() :].startswith(guess[:3]):
            return True
        if any(word.startswith(this) and guess.startswith(that) for this, that in _OPPOSITES):
            return True
    return False


def _letters(word: str) -> str:
    return word.lower().replace("_", "").replace("-", "")

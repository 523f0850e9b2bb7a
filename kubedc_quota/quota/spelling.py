"""Guesses at what was meant, for the second half of an error message."""

import difflib
from collections.abc import Collection

from kubedc_quota.errors import listing, quote


def near_miss(word: str, known: Collection[str], cutoff: float = 0.8) -> str | None:
    by_letters = {_letters(candidate): candidate for candidate in known}
    matches = difflib.get_close_matches(_letters(word[:100]), by_letters, n=1, cutoff=cutoff)
    return by_letters[matches[0]] if matches else None


def unknown(noun: str, word: str, known: Collection[str]) -> str:
    if guess := near_miss(word, known, cutoff=0.7):
        fix = f"Did you mean {quote(guess)}?"
    else:
        fix = f"Use one of: {listing(known)}." if known else "None is defined; remove it."
    return f"unknown {noun} {quote(word)}. {fix}"


def _letters(word: str) -> str:
    return word.lower().replace("_", "").replace("-", "")

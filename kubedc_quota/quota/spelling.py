"""Guesses which word was meant, so that an error message can suggest it."""

import difflib
import re
from bisect import bisect_left
from collections.abc import Collection
from functools import lru_cache

from kubedc_quota.errors import listing, quote

_NEGATION = re.compile("in|un|dis|de|no[nt]?")
_OPPOSITES = (("min", "max"), ("enab", "disab"))
_COMPARED_IN_FULL = 100
_NEIGHBOURS = 3


def near_miss(word: str, known: Collection[str], cutoff: float = 0.8, *, but: str = "") -> str | None:
    """The known word that is closest to `word`, if any is close enough. It is never `but`, or the word's opposite."""
    vocabulary = _vocabulary(frozenset(known))
    letters = _letters(word[:100])
    matches = difflib.get_close_matches(letters, vocabulary.candidates(letters), cutoff=cutoff)
    guesses = (vocabulary.by_letters[match] for match in matches if not _are_opposed(letters, match))
    return next((guess for guess in guesses if guess != but), None)


def unknown(noun: str, word: str, known: Collection[str], *, but: str = "") -> str:
    """The message for an unknown word, with a suggestion or the list of known words. It never suggests `but`."""
    if guess := near_miss(word, known, cutoff=0.7, but=but):
        fix = f"Did you mean {quote(guess)}?"
    else:
        fix = f"Use one of: {_vocabulary(frozenset(known)).listed}." if known else "None is defined; remove it."
    return f"unknown {noun} {quote(word)}. {fix}"


class _Vocabulary:
    """An index of known words.

    Comparing thousands of unknown words with thousands of known words would take minutes.
    """

    def __init__(self, known: Collection[str]) -> None:
        self.by_letters = {_letters(word): word for word in sorted(known)}
        self.listed = listing(known)
        self._by_start = sorted(self.by_letters)
        self._by_end = sorted(letters[::-1] for letters in self.by_letters)

    def candidates(self, letters: str) -> Collection[str]:
        """The known words that are worth comparing. A typo usually leaves the start or the end of a word intact."""
        if len(self.by_letters) <= _COMPARED_IN_FULL:
            return self.by_letters
        by_end = _neighbours(letters[::-1], self._by_end)
        return {*_neighbours(letters, self._by_start), *(backwards[::-1] for backwards in by_end)}


_vocabulary = lru_cache(maxsize=32)(_Vocabulary)


def _neighbours(word: str, ordered: list[str]) -> list[str]:
    position = bisect_left(ordered, word)
    return ordered[max(position - _NEIGHBOURS, 0) : position + _NEIGHBOURS]


def _are_opposed(one: str, other: str) -> bool:
    """Whether the words look like opposites.

    `inactive` is spelt much like `active`, but following that suggestion would give a full quota to a customer who does
    not pay.
    """
    for word, guess in ((one, other), (other, one)):
        negation = _NEGATION.match(word)
        if negation and not _NEGATION.match(guess) and word[negation.end() :].startswith(guess[:3]):
            return True
        if any(word.startswith(prefix) and guess.startswith(opposite) for prefix, opposite in _OPPOSITES):
            return True
    return False


def _letters(word: str) -> str:
    return word.lower().replace("_", "").replace("-", "")

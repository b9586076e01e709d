"""Pieces of messages."""

import difflib
import math
from collections.abc import Iterable, Sequence

# Spaces and joiners that names need, and that Python counts as unprintable.
_HARMLESS = "\xa0\u202f\u3000\u200c\u200d"
_LEAST_SIMILARITY = 0.7
# Keeps a share that is a round number from being rounded down by an error in its last digit.
_ROUNDING = 1e-9


def printable(text: str) -> str:
    """A user's text with control characters spelt out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in _HARMLESS else c.encode("unicode_escape").decode() for c in text)


def suggestion(word: object, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else all of them."""
    options = list(known)
    nearest = difflib.get_close_matches(str(word).strip().lower(), options, n=1, cutoff=_LEAST_SIMILARITY)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(options)}"


def counted(number: int, noun: str) -> str:
    """A number with its noun, in the singular or the plural."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def abridged(items: Sequence[str], most: int) -> str:
    """The first `most` items, and an ellipsis if there are more."""
    shown = ", ".join(items[:most])
    return f"{shown}, …" if len(items) > most else shown


def percent_at_least(share: float, digits: int) -> str:
    """A share as a percentage, rounded down so that what was reached or proven still is."""
    scale = 10 ** (digits + 2)
    return f"{math.floor(share * scale + _ROUNDING) / scale:.{digits}%}"

"""Rows that are no data: units, totals, and a header that comes again."""

import math
import re
from collections.abc import Sequence

import numpy as np

from dsr_logs.reading.errors import BadRows
from dsr_logs.reading.sheet import Sheet, header_key
from dsr_logs.reading.values import to_number
from dsr_logs.wording import lines_alike

_TOTAL = re.compile(
    r"\W*(grand |sub-?|daily )?(totals?|totale|totaal|sum|summe|gesamt\w*|average|mean|overall|итого|всего|合计|总计)"
    r"(\W*|\W+(\d|for |of ).*)$",
    re.IGNORECASE,
)
_TRAILER = re.compile(r"[-=_+ ]{3,}|`{3}|\(\d+ rows?( affected)?\)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-$€£¥%#]|[dmyhs]{2,4}([-/.: T]+[dmyhs]{2,4})+|usd|eur|gbp|kg|count|number|date|time|datetime|text"
    r"|(in )?(m?s|h|secs?|seconds|mins?|minutes|hours|units?)",
    re.IGNORECASE,
)
# A total may have been rounded.
_TOTAL_TOLERANCE = 1e-3


def reject_odd_rows(sheet: Sheet, key: str, summed: Sequence[str]) -> None:
    """Raise `BadRows` for any rows that are no data.

    `key` is a field with a digit in every true row, and a row of totals adds up the fields `summed`.
    """
    keys = sheet.cells[key]
    # Most keys begin with a digit, and need no closer look.
    suspects = keys[[not text[:1].isdigit() for text in keys.tolist()]]
    last = sheet.cells.index[-1]
    found: dict[str, list[int]] = {}
    for line, text in suspects.items():
        if _TOTAL.match(text):
            found.setdefault("a row of totals", []).append(line)
        elif _TRAILER.fullmatch(text):
            found.setdefault("a rule or a count of rows", []).append(line)
        elif not re.search(r"\d", text) and (kind := _kind(sheet, line, key, summed)):
            found.setdefault(kind, []).append(line)
    if not found and _has_label(sheet, last) and _adds_up(sheet, summed):
        found["a row of totals"] = [last]
    for kind, lines in found.items():
        raise BadRows(f"line {lines[0]} is {kind}, not data{lines_alike(len(lines))}", lines)


def _row(sheet: Sheet, line: int) -> list[str]:
    """A line's cells: all of them for an outer row, and otherwise those that were read."""
    return sheet.outer_rows.get(line) or sheet.cells.loc[line].tolist()


def _has_label(sheet: Sheet, line: int) -> bool:
    """Whether a line has a word for a total, which is not also a name in the column."""
    return any(_TOTAL.match(text) and (sheet.cells == text).to_numpy().sum() <= 1 for text in _row(sheet, line))


def _kind(sheet: Sheet, line: int, key: str, summed: Sequence[str]) -> str | None:
    """What kind of odd row a line is, in the words of a message; None if it may be data."""
    text = sheet.cells.at[line, key]
    if text and header_key(text) == header_key(sheet.headers[key]):
        return "a second row of headers"
    if line == sheet.cells.index[0]:
        cells = _row(sheet, line)
        if not re.search(r"\d\d", "".join(cells)) and any(map(_UNIT.fullmatch, cells)):
            return "a row of units"
    if line in sheet.outer_rows or not text:
        labelled = any(map(_TOTAL.match, _row(sheet, line)))
        if labelled or (line == sheet.cells.index[-1] and _adds_up(sheet, summed)):
            return "a row of totals"
    return None


def _adds_up(sheet: Sheet, summed: Sequence[str]) -> bool:
    """Whether the last row holds the sum of a column, or its mean if it says so."""
    averaged = any(text.lower().startswith(("average", "mean")) for text in sheet.cells.iloc[-1])
    for field in summed:
        codes, texts = sheet.cells[field].factorize()
        for mark in ".,":
            numbers = np.array([to_number(text, mark) for text in texts.tolist()])[codes]
            above = numbers[:-1][np.isfinite(numbers[:-1])]
            total = above.sum() / (len(above) if averaged and len(above) else 1)
            if len(above) > 1 and total > 0 and math.isclose(numbers[-1], total, rel_tol=_TOTAL_TOLERANCE):
                return True
    return False

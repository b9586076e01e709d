"""Times that are given as amounts, in milliseconds: lengths of stay, and numbers that count from some midnight."""

import math
import re

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Floats
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import suggestion
from dsr_logs.reading.sheet import Sheet, header_words
from dsr_logs.reading.time_cells.stamps import DAY, HOUR, MINUTE, SECOND
from dsr_logs.reading.values import is_unknown, read_numbers, to_number

UNITS = {"milliseconds": 1, "seconds": SECOND, "minutes": MINUTE, "hours": HOUR, "days": DAY}
_UNIT_OF = {
    word: unit
    for unit, words in zip(
        UNITS, ("ms msec millis", "s sec secs second", "m min mins minute", "h hr hrs hour", "d day"), strict=True
    )
    for word in (unit, *words.split())
}
_PLURAL = re.compile(r"(second|minute|min|hour|day)\(s\)", re.IGNORECASE)
_WITH_COLONS = re.compile(r"(?:(\d+)(?: ?days?,? |\.(?=\d+:\d+:)))?(\d+):([0-5]?\d)(?::([0-5]?\d))?([.,]\d+)?")
_WITH_WORDS = re.compile(r"(?:p|pt)?(?:\d+(?:[.,]\d+)? ?[a-z]+\.?[ ,]*)+")
# The days on which spreadsheets put a time that has no date.
_NO_DATE = re.compile(r"^(1899-12-3[01]|1904-01-01|1970-01-01) ")
_SAMPLE_ROWS = 100
# Milliseconds, which is about 3,000 years.
_LATEST_TIME = 1e14


def unit_named(unit: str) -> str:
    """The key of `UNITS` for a unit's name, its abbreviation, or a beginning that only one has."""
    names = [name for name in UNITS if name == _UNIT_OF.get(unit)] or [n for n in UNITS if unit and n.startswith(unit)]
    if len(names) != 1:
        raise ScenarioError(f"unknown time unit {unit!r}; {suggestion(unit, UNITS)}")
    return names[0]


def unit_in_header(header: str) -> str | None:
    """The unit that a header such as `wait_seconds` or `Talk (min)` names; of `h:mm` or `mm:ss`, the larger."""
    if pattern := re.search(r"(?<![a-z])([hm])[a-z]*:[ms]", header.lower()):
        return _UNIT_OF[pattern[1]]
    words = header_words(_PLURAL.sub(r"\1", header))
    return _UNIT_OF.get(words[-1]) if words else None


def holds_numbers(sheet: Sheet, field: str) -> bool:
    """Whether most of a column's first known cells are plain numbers."""
    sample = sheet.cells[field][lambda column: column != ""].head(_SAMPLE_ROWS)
    known = sample[~is_unknown(sample)].tolist()
    numbers = [any(math.isfinite(to_number(text, mark)) for mark in ".,") for text in known]
    return sum(numbers) > len(numbers) / 2


def read_numeric_times(sheet: Sheet, field: str, unit: str | None, decimal: str) -> Floats:
    """A column of numbers as milliseconds. They count from some midnight, as Unix times and serial dates do."""
    if unit is None:
        advice = f"give their unit with {option('time_unit')}, or hhmm for clocks"
        raise ScenarioError(f"column {sheet.headers[field]!r} holds numbers; {advice}")
    unit = unit_named(unit)
    numbers = read_numbers(sheet, field, decimal)
    sheet.refuse_file(
        field, numbers > _LATEST_TIME / UNITS[unit], f"is too large for a time in {unit}; check {option('time_unit')}"
    )
    return np.round(numbers * UNITS[unit])


def read_durations(sheet: Sheet, field: str, unit: str | None, decimal: str) -> Floats:
    """A column of lengths of time as milliseconds; NaN where unknown.

    `unit` is that of plain numbers, and tells hours and minutes from minutes and seconds.
    """
    if holds_numbers(sheet, field):
        if unit is None:
            advice = f"give their unit with {option('duration_unit')}, or {option('time_unit')}"
            raise ScenarioError(f"column {sheet.headers[field]!r} holds numbers; {advice}")
        return read_numeric_times(sheet, field, unit, decimal)
    codes, cells = pd.factorize(sheet.cells[field])
    texts = [_NO_DATE.sub("", text).lower() for text in cells.tolist()]
    colons = np.array([text.count(":") for text in texts])
    # Beside 1:03:10, a 3:10 has left out its hours.
    if unit is None and not (colons == 2).any():
        advice = f"may be hours and minutes, or minutes and seconds; give {option('duration_unit')} as hours or minutes"
        sheet.refuse_file(field, (colons == 1)[codes], advice)
    in_hours = unit is not None and unit_named(unit) in ("hours", "days")
    lengths = np.array([_length(text, in_hours) for text in texts])
    sheet.reject_rows(
        field, (np.isnan(lengths) & ~is_unknown(cells))[codes], "is not a length of time, such as 0:03:10"
    )
    return np.round(lengths)[codes]


def _length(text: str, in_hours: bool) -> float:
    """The milliseconds of a text such as 0:03:10 or 3m 10s, or NaN. With `in_hours`, 3:10 is hours and minutes."""
    if found := _WITH_COLONS.fullmatch(text):
        days, first, second, third, fraction = found.groups()
        last_unit = UNITS["minutes"] if third is None and in_hours else UNITS["seconds"]
        amount = int(first) * 60 + int(second)
        if third is not None:
            amount = amount * 60 + int(third)
        return int(days or 0) * UNITS["days"] + (amount + float((fraction or "0").replace(",", "."))) * last_unit
    if _WITH_WORDS.fullmatch(text):
        # 3m 10s, 2 min, PT3M10S. Before a comma, three digits may be thousands.
        terms = re.findall(r"(\d+(?:[.,]\d+)?) ?([a-z]+)", text.replace("dt", "d"))
        if all(word in _UNIT_OF and not re.search(r",\d{3}$", number) for number, word in terms):
            return sum(float(number.replace(",", ".")) * UNITS[_UNIT_OF[word]] for number, word in terms)
    return 0 if text == "0" else math.nan

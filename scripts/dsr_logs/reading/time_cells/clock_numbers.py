"""Times of day that are written as numbers: 904, 0904, 9.04 or 090432."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsr_gym.support.option_names import option
from dsr_logs.reading.sheet import Sheet
from dsr_logs.reading.time_cells.durations import holds_numbers

CLOCK_UNITS = ("hhmm", "hhmmss")
# So many different endings are all below 60 by chance less than once in a thousand logs.
_ENOUGH_ENDINGS = 15
_SAMPLE_CELLS = 5000


def _as_clock(text: str, unit: str) -> str | None:
    """A number such as 904 or 9.04 as 09:04; None if it is no time of day."""
    if unit == "hhmm" and (dotted := re.fullmatch(r"(\d\d?)[.,](\d\d?)", text)):
        text = dotted[1] + dotted[2].ljust(2, "0")
    parts = re.findall(r"\d\d", text.zfill(len(unit))) if text.isdecimal() and len(text) <= len(unit) else []
    return ":".join(parts) if parts and int(parts[0]) <= 24 and int(max(parts[1:])) < 60 else None


def with_colons(sheet: Sheet, fields: Sequence[str], unit: str) -> Sheet:
    """A copy with these fields as text such as 09:04.

    What is no such clock stays as it is, for the reader of times to reject.
    """
    cells = sheet.cells.copy()
    numbers = dict(sheet.typed_numbers)
    for field in fields:
        if field in sheet.headers and holds_numbers(sheet, field):
            texts = cells[field].unique().tolist()
            # Beside 9.04, a 10 is 10.00 in a workbook.
            dotted = unit == "hhmm" and any(re.fullmatch(r"\d\d?[.,]\d+", text) for text in texts)
            whole = ".0" if dotted else ""
            clocks = {text: _as_clock(text + whole * text.isdecimal(), unit) or text for text in texts}
            cells[field] = cells[field].map(clocks).astype(object)
            numbers.pop(field, None)
    return replace(sheet, cells=cells, typed_numbers=numbers)


def refuse_clocks(sheet: Sheet, field: str) -> None:
    """Refuse numbers that were to be amounts of time, if they pass from hour to hour as only clocks do."""
    texts = sheet.cells[field].unique()[:_SAMPLE_CELLS].tolist()
    for unit in CLOCK_UNITS:
        clocks = [_as_clock(text, unit) for text in texts]
        if all(clocks):
            parts = [clock.split(":") for clock in clocks if clock]
            hours = {hour for hour, *_ in parts}
            minutes = {minute for _, minute, *_ in parts}
            padded = any(len(text) == len(unit) and text.startswith("0") for text in texts)
            if len(hours) > 1 and (padded or len(minutes) >= _ENOUGH_ENDINGS):
                sheet.refuse_file(
                    field, np.ones(len(sheet.cells), bool), f"is a time of day; give {option('time_unit', unit)}"
                )

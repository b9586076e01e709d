"""Cells with a date, a time of day or both, taken apart."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Array, Bools, Floats
from dsr_gym.support.option_names import option
from dsr_logs.reading.sheet import Sheet
from dsr_logs.reading.time_cells.dates import MONTHS, WEEKDAYS, check_order, day_number, looks_like_date, settle_order
from dsr_logs.reading.values import is_unknown

# Times are in milliseconds.
SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_CLOCK = re.compile(
    r"[\sTt_,;/'\"-]?(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,:]\d+)?))?"
    r"\s*(?:\(?(?P<half>[AaPp])\.?\s?[Mm]\.?\)?|Uhr|hrs?|h)?"
    rf"\s*(?P<name>[Zz]|(?!{'|'.join(MONTHS + WEEKDAYS).upper()})[A-Z]{{3,5}})?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: [A-Z]{3,5})?)?"
    r"(?:\s?[(\[].*[)\]]|[]'\"]|,?\s(?P<date>.*))?"
)


def _with_colons(found: re.Match[str]) -> str:
    return f"{found[1]} {':'.join(filter(None, found.groups()[1:]))}"


# Clocks without colons, and years with one: 20250303T090000, 3.3.2025 9.30, 9h30, 9 am, 03/Mar/2025:09:00:00.
_RESPELLINGS = [
    (re.compile(r"(\d(?=T)|^\d{8}(?= )).(\d\d)(\d\d)(\d\d)?(?!\d)"), _with_colons),
    (re.compile(r"^(\w+[-/.]\w+[-/.]\d+)[ T-](\d\d?)\.(\d\d)(?:\.(\d\d))?\b"), _with_colons),
    (re.compile(r"()\b(\d\d?)h(\d\d)\b"), _with_colons),
    (re.compile(r"(?<![:.\d])(\d\d?)(?:\.(\d\d))? ?([AaPp]\.?[Mm])"), lambda m: f"{m[1]}:{m[2] or '00'} {m[3]}"),
    (re.compile(r"(?<=[-/.A-Za-z]\d{4}):(?=\d\d:)"), lambda m: " "),
]


class Clock(NamedTuple):
    """A cell's `time` from midnight and its `offset` from UTC, NaN if not given; and the name of its `zone`, if any."""

    time: float
    offset: float
    zone: str


_NO_CLOCK = Clock(time=math.nan, offset=math.nan, zone="")


@dataclass(frozen=True)
class Stamps:
    """One column, in milliseconds. A part that a cell does not give is NaN.

    Attributes:
        midnight: of the cell's date, from 1970.
        clock: from midnight.
        offset: from UTC.
        zone: a name such as CET, which gives no offset; or empty.
    """

    midnight: Floats
    clock: Floats
    offset: Floats
    zone: Array

    @property
    def dated(self) -> Bools:
        return ~np.isnan(self.midnight)

    @property
    def timed(self) -> Bools:
        return ~np.isnan(self.clock)


@dataclass(frozen=True)
class _Pieces:
    """A column's dates as text, which only all columns together can tell how to read."""

    dates: list[str]
    date_of: Array
    clock: Floats
    offset: Floats
    zone: Array


def read_stamps(sheet: Sheet, fields: Sequence[str], order: str | None) -> dict[str, Stamps]:
    """The dates and times in each of these fields. A cell that is neither empty, a date nor a time is rejected."""
    check_order(order)
    for field in fields:
        if (typed := sheet.typed(field)).any():
            # 20250303 is a date even as a number, in a column of such.
            digits = typed.all() and sheet.cells[field].str.fullmatch(r"\d{6}|\d{8}").all()
            sheet.reject_rows(field, typed & (not digits), "is a number, and other times are dates")
    pieces = {field: _take_apart(sheet.cells[field]) for field in fields}
    if order is None:
        texts = list(dict.fromkeys(text for own in pieces.values() for text in own.dates))
        order, doubtful = settle_order(texts)
        in_doubt = dict(zip(texts, doubtful, strict=True))
        for field, own in pieces.items():
            doubt = np.array([in_doubt[text] for text in own.dates])[own.date_of]
            sheet.refuse_file(
                field, doubt, f"leaves the order of day and month open; give {option('date_order')} as dmy, mdy or ymd"
            )
    stamps = {}
    for field, own in pieces.items():
        days = np.array([day_number(text, order) if text else math.nan for text in own.dates], dtype=float)
        in_another_order = np.array(list(map(looks_like_date, own.dates))) & np.isnan(days)
        sheet.reject_rows(field, in_another_order[own.date_of], f"is no date in the order {order}")
        unread = np.array([bool(text) for text in own.dates]) & np.isnan(days)
        sheet.reject_rows(field, unread[own.date_of], "is not a date and time")
        stamps[field] = Stamps(midnight=days[own.date_of] * DAY, clock=own.clock, offset=own.offset, zone=own.zone)
    return stamps


def split_cell(cell: str) -> tuple[str, Clock]:
    """The text of a cell's date, and its clock. Whatever is no clock is left in that text."""
    colon = cell.find(":")
    if colon < 0 or (colon > 2 and cell[colon - 3] not in " T"):
        for pattern, respell in _RESPELLINGS:
            cell = pattern.sub(respell, cell)
        colon = cell.find(":")
    cut = colon - 2 if colon > 2 else 0
    found = _read_clock(cell[cut:]) if colon > 0 else None
    if found is None:
        return cell, _NO_CLOCK
    clock, date_after = found
    return f"{cell[:cut]} {date_after}" if date_after else cell[:cut], clock


def has_time_of_day(cell: str) -> bool:
    """Whether a cell gives a time other than midnight, which a workbook adds to every date."""
    _, clock = split_cell(cell)
    return clock.time > 0


def _take_apart(column: pd.Series) -> _Pieces:
    """Split a column's cells into dates and clocks, each distinct cell once."""
    codes, cells = pd.factorize(column)
    cells = np.where(is_unknown(cells), "", cells.to_numpy(dtype=object))
    dates: dict[str, int] = {}
    date_of = []
    clocks = []
    offsets = []
    zones = []
    for date, clock in map(split_cell, cells.tolist()):
        date_of.append(dates.setdefault(date, len(dates)))
        clocks.append(clock.time)
        offsets.append(clock.offset)
        zones.append(clock.zone)
    return _Pieces(
        dates=list(dates),
        date_of=np.array(date_of)[codes],
        clock=np.array(clocks)[codes],
        offset=np.array(offsets)[codes],
        zone=np.array(zones, object)[codes],
    )


# A day has 86,400 seconds, so a long log repeats its clocks.
@lru_cache(maxsize=2**17)
def _read_clock(text: str) -> tuple[Clock, str | None] | None:
    """The clock that the text begins with, and any date that follows it; None if it is no clock."""
    found = _CLOCK.fullmatch(text)
    if not found:
        return None
    hour = int(found["hour"])
    minute = int(found["minute"])
    second = float((found["second"] or "0").replace(",", ".").replace(":", "."))
    if found["half"]:
        afternoon = found["half"] in "Pp"
        if hour > (23 if afternoon else 12):
            return None
        hour = hour % 12 + 12 * afternoon
    time = round(((hour * 60 + minute) * 60 + second) * SECOND)
    if minute > 59 or second >= 61 or time > DAY:
        return None
    offset = math.nan
    zone = (found["name"] or "").upper()
    if found["sign"] or zone in ("Z", "UTC", "GMT"):
        size = (int(found["hours"] or 0) * 60 + int(found["minutes"] or 0)) * MINUTE
        offset = -size if found["sign"] == "-" else size
        zone = ""
    return Clock(time, offset, zone), found["date"]

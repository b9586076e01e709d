"""Where a log's days begin, and which day a time of day is on."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Array, Floats, Ints
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted
from dsr_logs.reading.sheet import Sheet
from dsr_logs.reading.time_cells.dates import LONGEST_MONTH, ORDERS, day_number
from dsr_logs.reading.time_cells.durations import holds_numbers
from dsr_logs.reading.time_cells.stamps import DAY, MINUTE, read_stamps, split_cell
from dsr_logs.reading.values import is_unknown, word_key

_CLOSED_AFTER = 30 * MINUTE
_SAMPLE_ROWS = 200
# Rows count as being in order of time if more than this share of them follow an earlier time.
_LEAST_SHARE_IN_ORDER = 0.6


class Lull(NamedTuple):
    """A part of the day without arrivals. It `ends` at the time of day of the first arrival after it."""

    ends: float
    length: float


def longest_lull(clock: Floats) -> Lull:
    """The longest lull in all days together; both of its fields are 0 if it is too short to be a closing."""
    times = np.unique(clock % DAY)
    lulls = np.diff(times, prepend=times[-1] - DAY)
    return Lull(times[lulls.argmax()], lulls.max()) if lulls.max() >= _CLOSED_AFTER else Lull(0, 0)


def holds_calendar(sheet: Sheet, field: str) -> bool:
    """Whether a column holds dates, as opposed to numbers or labels of days."""
    cells = sheet.cells[field][lambda column: column != ""].head(_SAMPLE_ROWS).tolist()
    dates = [split_cell(cell)[0] for cell in cells]
    readable = [any(np.isfinite(day_number(date, order)) for order in ORDERS) for date in dates]
    # Dates that cannot be read are no labels either.
    shaped = [len(re.findall(r"\d+", date)) >= 3 for date in dates]
    return sum(np.logical_or(readable, shaped)) > len(cells) / 2


def read_days(sheet: Sheet, field: str, order: str | None, notes: list[str]) -> Floats:
    """Midnights, from dates, from numbers of days such as a spreadsheet's serials, or from labels such as `Day 2`."""
    if holds_calendar(sheet, field):
        return read_stamps(sheet, [field], order)[field].midnight
    codes, texts = pd.factorize(sheet.cells[field])
    if holds_numbers(sheet, field):
        wholes = [re.fullmatch(r"(\d{1,5})([.,]0*)?", text) for text in texts.tolist()]
        days = np.array([float(whole[1]) if whole else np.nan for whole in wholes])
        sheet.reject_rows(field, (np.isnan(days) & ~is_unknown(texts))[codes], "is not a date or the number of a day")
    elif field == "date":
        days = np.where(is_unknown(texts), np.nan, pd.factorize(pd.Index(map(word_key, texts)))[0])
    else:
        raise ScenarioError(f"column {sheet.headers[field]!r} holds neither dates nor numbers of days")
    if field == "date" and not np.nanmin(np.r_[days, np.inf]) > LONGEST_MONTH:
        _refuse_returning_days(sheet, days[codes])
        count = len(np.unique(days[~np.isnan(days)]))
        notes.append(f"column {sheet.headers[field]!r} holds no dates, so its values are {counted(count, 'day')}")
    return days[codes] * DAY


def _services(sheet: Sheet) -> Ints:
    return pd.factorize(sheet.cells["service"])[0] if "service" in sheet.headers else np.zeros(len(sheet.cells), int)


def _refuse_returning_days(sheet: Sheet, days: Floats) -> None:
    """Refuse a label such as Monday, or the 3rd, that stands for several days.

    Rows in order show it: a service has that day twice.
    """
    rows = pd.DataFrame({"service": _services(sheet), "day": days}).dropna()
    begins = rows["day"] != rows.groupby("service")["day"].shift()
    in_order = begins.mean() <= 0.5 or (rows["day"].diff() != 0).mean() <= 0.5
    if in_order:
        returning = rows[begins].duplicated().reindex(range(len(days)), fill_value=False)
        sheet.refuse_file(
            "date", returning, "is no date, and comes back after another day; give each day its own value"
        )


def note_on_one_day(sheet: Sheet, clock: Floats) -> str:
    """The note that all rows are taken as one day, with a hint if their order suggests several."""
    since_opening = pd.Series((clock - longest_lull(clock).ends) % DAY)
    steps = since_opening.groupby(_services(sheet)).diff()
    restarts = int((steps < -since_opening.max() / 2).groupby(_services(sheet)).sum().max())
    note = "the times have no date, so all rows are taken as one day"
    if restarts and (steps.dropna() >= 0).mean() > _LEAST_SHARE_IN_ORDER:
        note += f", though the clock starts over {counted(restarts, 'time')}"
        note += f"; for several days, add a column for {option('date')}"
    return note


def past_business_date(midnight: Floats, clock: Floats, finished: Array | None, notes: list[str]) -> Floats:
    """The midnights, with rows of the small hours moved to their own date, where the log shows the need.

    Tills book those hours to the evening before.
    """
    late = clock % DAY < longest_lull(clock).ends
    if not late.any():
        return midnight
    stays = np.full(len(clock), np.nan) if finished is None else finished - midnight - clock
    if np.isfinite(stays[late]).any():
        booked_before = np.nanmedian(stays[late]) >= DAY > np.nanmedian(np.r_[stays[~late], 0])
    else:
        # A log that is cut at midnight has one day more by itself.
        booked_before = len(np.unique(midnight - DAY * late)) > len(np.unique(midnight)) + 1
    if not booked_before:
        return midnight
    notes.append(f"after midnight, but dated as the evening before: {counted(int(late.sum()), 'row')}")
    return midnight + DAY * late

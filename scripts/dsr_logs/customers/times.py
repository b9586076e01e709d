"""When each customer arrived and finished, from whichever columns say so."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsr_gym.support.arrays import Bools, Floats
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted
from dsr_logs.customers.days import holds_calendar, longest_lull, note_on_one_day, past_business_date, read_days
from dsr_logs.options import FitOptions
from dsr_logs.reading.sheet import Sheet
from dsr_logs.reading.time_cells.clock_numbers import CLOCK_UNITS, refuse_clocks, with_colons
from dsr_logs.reading.time_cells.dates import day_number
from dsr_logs.reading.time_cells.durations import (
    UNITS,
    holds_numbers,
    read_durations,
    read_numeric_times,
    unit_in_header,
    unit_named,
)
from dsr_logs.reading.time_cells.stamps import DAY, HOUR, Stamps, read_stamps, split_cell
from dsr_logs.reading.time_cells.zones import local_clock, place_in_time
from dsr_logs.reading.values import is_unknown, to_number
from dsr_logs.wording import column_option

_LONGEST_STAY = 5 * 365 * DAY
# Programs put a time that has no date on one of these days.
_NO_DATES = [
    day_number(text, "ymd") * DAY
    for text in ("1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01", "1970-01-01", "2000-01-01")
]
# From 1980 to 2100.
_FIRST_UNIX_TIME = 3652 * DAY
_LAST_UNIX_TIME = 47_482 * DAY
# The latest arrival is taken at this quantile, so that a row of totals does not count.
_LATEST_QUANTILE = 0.9
# A stay past midnight is always plausible up to the first of these lengths, and never beyond the second.
_PLAUSIBLE_OVERNIGHT = 12 * HOUR
_LONGEST_OVERNIGHT = 23 * HOUR
# Finishes are lengths of time if, as times of day, they would make stays of this many times their own size.
_STRETCH_OF_DURATIONS = 4
_NO_DAY = "gives no day, and every customer needs one"


class Times(NamedTuple):
    """Each row's times, in milliseconds.

    `clock` is the arrival on the local clock, and `finished` is NaN where unknown.
    """

    arrived: Floats
    clock: Floats
    finished: Floats


def _if_duration() -> str:
    return f"if the column holds lengths of time, name it with {option('duration')}"


def lacks_dates(sample: Sheet, options: FitOptions) -> bool:
    """Whether the arrivals in these rows are times of day alone."""
    if options.time_unit in CLOCK_UNITS:
        return True
    if holds_numbers(sample, "arrived"):
        mark = options.decimal or ("," if sample.cells["arrived"].str.contains(",").any() else ".")
        numbers = np.array([to_number(text, mark) for text in sample.cells["arrived"].tolist()])
        latest = np.nanquantile(np.r_[numbers, 0], _LATEST_QUANTILE, method="lower")
        return options.time_unit is not None and bool(latest * UNITS[unit_named(options.time_unit)] <= DAY)
    cells = map(split_cell, sample.cells["arrived"].tolist())
    undated = [not date or day_number(date, "ymd") * DAY in _NO_DATES for date, clock in cells if clock.time >= 0]
    return sum(undated) > len(undated) / 2


def read_times(sheet: Sheet, options: FitOptions, decimal: str, notes: list[str]) -> Times:
    """Read each row's arrival and finish, and reject stays that cannot be."""
    sheet.reject_rows("arrived", is_unknown(sheet.cells["arrived"]), "gives no time, and every customer needs one")
    unit = options.time_unit
    if unit in CLOCK_UNITS:
        sheet = with_colons(sheet, ["arrived", "finished"], unit)
        unit = None
    numeric = holds_numbers(sheet, "arrived")
    times = _from_numbers(sheet, options, decimal, notes) if numeric else _from_stamps(sheet, options, notes)
    if options.durations:
        stays = _stays(sheet, options, unit, numeric, decimal, notes)
        times = times._replace(finished=times.arrived + stays)
    if "finished" in sheet.headers:
        early = times.finished < times.arrived
        if early.sum() > (~np.isnan(times.finished)).sum() / 2:
            sheet.refuse_file("finished", early, f"is before the customer arrived; {_if_duration()}")
        sheet.reject_rows("finished", early, "is before the customer arrived")
    last_field = [*options.duration_fields, "finished"][0]
    sheet.reject_rows(
        last_field, times.finished - times.arrived > _LONGEST_STAY, "makes a stay of more than five years"
    )
    return times


def _from_numbers(sheet: Sheet, options: FitOptions, decimal: str, notes: list[str]) -> Times:
    """The times of a log whose arrivals are plain numbers."""
    arrived = read_numeric_times(sheet, "arrived", options.time_unit, decimal)
    refuse_clocks(sheet, "arrived")
    finished = np.full(len(arrived), np.nan)
    if "finished" in sheet.headers:
        finished = read_numeric_times(sheet, "finished", options.time_unit, decimal)
    if "date" in sheet.headers:
        sheet.refuse_file("arrived", arrived > 2 * DAY, f"is no time of day, so {option('date')} cannot be added to it")
        midnight = read_days(sheet, "date", options.date_order, notes)
        sheet.reject_rows("date", np.isnan(midnight), _NO_DAY)
        if "finish_date" in sheet.headers:
            finished += read_days(sheet, "finish_date", options.date_order, notes) - midnight
        elif "finished" in sheet.headers:
            finished += DAY * _past_midnight(sheet, arrived, finished, notes)
        midnight = past_business_date(midnight, arrived, None, notes)
        arrived = arrived + midnight
        finished = finished + midnight
    elif arrived.max() <= DAY:
        notes.append(note_on_one_day(sheet, arrived))
    if options.timezone is None:
        return Times(arrived=arrived, clock=arrived, finished=finished)
    if (
        not _FIRST_UNIX_TIME < arrived.min() <= arrived.max() < _LAST_UNIX_TIME
        or unit_named(options.time_unit or "") == "days"
    ):
        notes.append(
            f"these numbers are no Unix times, so they are on the local clock, whatever {option('timezone')} says"
        )
        return Times(arrived=arrived, clock=arrived, finished=finished)
    return Times(arrived=arrived, clock=local_clock(arrived, options.timezone), finished=finished)


def _from_stamps(sheet: Sheet, options: FitOptions, notes: list[str]) -> Times:
    """The times of a log whose arrivals are written as dates or times of day."""
    fields = ["arrived"]
    if "finished" in sheet.headers:
        fields.append("finished")
        if holds_numbers(sheet, "finished"):
            known = ~is_unknown(sheet.cells["finished"])
            sheet.refuse_file("finished", known, f"is a number, and the arrivals are times; {_if_duration()}")
    days = [field for field in ("date", "finish_date") if field in sheet.headers]
    # Dates such as 1/2/99 may get their order from another column.
    stamps = read_stamps(sheet, fields + [day for day in days if holds_calendar(sheet, day)], options.date_order)
    midnights = {
        day: stamps.pop(day).midnight if day in stamps else read_days(sheet, day, options.date_order, notes)
        for day in days
    }
    stamps = _without_stand_in_dates(
        {field: _with_clocks(sheet, field, stamps[field]) for field in fields}, "date" in days
    )

    arrival = _dated_arrivals(sheet, stamps, midnights.get("date"), notes)
    stamps["arrived"] = arrival
    if "finished" in stamps:
        stamps["finished"] = _dated_finishes(sheet, arrival, stamps["finished"], midnights.get("finish_date"), notes)
    instants, clock = place_in_time(sheet, stamps, options.timezone, notes)
    finished = instants.get("finished", np.full(len(clock), np.nan))
    return Times(arrived=instants["arrived"], clock=clock, finished=finished)


def _with_clocks(sheet: Sheet, field: str, stamps: Stamps) -> Stamps:
    """The stamps, with a date alone taken as midnight, as spreadsheets write it. Most cells must have a time."""
    bare = stamps.dated & ~stamps.timed
    # A workbook's dates come with a time of 00:00.
    all_midnight = stamps.dated.sum() > 1 and not (stamps.clock > 0).any()
    if bare.sum() > stamps.timed.sum() or all_midnight:
        of_dates = option("date" if field == "arrived" else "finish_date")
        advice = (
            f"if the time stands in another column, name that with {column_option(field)}, and this one with {of_dates}"
        )
        sheet.refuse_file(field, bare if bare.any() else stamps.dated, f"is not a date with a time of day; {advice}")
    return replace(stamps, clock=np.where(bare, 0, stamps.clock))


def _without_stand_in_dates(stamps: dict[str, Stamps], has_days: bool) -> dict[str, Stamps]:
    """The stamps without the dates that programs put on a time of day alone.

    Beside a column of days, any one date that all arrivals share is such a stand-in.
    """
    shared = np.unique(stamps["arrived"].midnight)
    stand_ins = [*_NO_DATES, *(shared if has_days and len(shared) == 1 else [])]

    def only_stand_ins(own: Stamps) -> bool:
        return bool(np.isin(own.midnight[own.dated], stand_ins).all())

    # A log that really begins on such a day has other days too.
    if only_stand_ins(stamps.get("finished", stamps["arrived"])):
        for field, own in stamps.items():
            if only_stand_ins(own):
                stamps[field] = replace(own, midnight=np.full(len(own.clock), np.nan))
    return stamps


def _dated_arrivals(sheet: Sheet, stamps: dict[str, Stamps], days: Floats | None, notes: list[str]) -> Stamps:
    """The arrivals, each with a date: its own, that in `days`, or that of one day for all."""
    arrival = stamps["arrived"]
    _note_twelve_hours(arrival.clock, notes)
    if days is not None and arrival.dated.all():
        notes.append(f"the arrivals have dates of their own, so column {sheet.headers['date']!r} is not used")
        return arrival
    if days is not None:
        midnight = np.where(arrival.dated, arrival.midnight, days)
        sheet.reject_rows("date", np.isnan(midnight), _NO_DAY)
        finished = stamps["finished"].midnight + stamps["finished"].clock if "finished" in stamps else None
        if "finish_date" not in sheet.headers:
            midnight = past_business_date(midnight, arrival.clock, finished, notes)
        return replace(arrival, midnight=midnight)
    advice = f"has no date, and other times do; name the column of days with {option('date')}"
    if arrival.dated.any():
        stop = sheet.reject_rows if arrival.dated.mean() > 0.5 else sheet.refuse_file
        stop("arrived", ~arrival.dated, advice)
        return arrival
    if "finished" in stamps and stamps["finished"].dated.any():
        sheet.refuse_file("arrived", arrival.timed, advice)
    notes.append(note_on_one_day(sheet, arrival.clock))
    # A day of business may pass midnight.
    return replace(arrival, midnight=DAY * (arrival.clock < longest_lull(arrival.clock).ends).astype(float))


def _note_twelve_hours(clock: Floats, notes: list[str]) -> None:
    hours = set(np.unique(clock // HOUR).tolist())
    if {1, 12} <= hours <= set(range(1, 13)):
        notes.append("all arrivals lie between 1:00 and 12:59; if the clock has 12 hours, add AM or PM to each time")


def _dated_finishes(sheet: Sheet, arrival: Stamps, finish: Stamps, days: Floats | None, notes: list[str]) -> Stamps:
    """The finishes, each with a date: its own, that in `days`, or the first that fits after its arrival."""
    undated = finish.timed & ~finish.dated
    if days is None:
        days = arrival.midnight + DAY * _past_midnight(
            sheet, arrival.clock, np.where(undated, finish.clock, np.nan), notes
        )
    else:
        sheet.reject_rows("finish_date", undated & np.isnan(days), "gives no day for the finish")
    return replace(
        finish,
        midnight=np.where(undated, days, finish.midnight),
        offset=np.where(undated & np.isnan(finish.offset), arrival.offset, finish.offset),
    )


def _past_midnight(sheet: Sheet, arrived: Floats, finished: Floats, notes: list[str]) -> Bools:
    """Which finishes are on the next day, where both are times of day. A length of stay can look like one."""
    known = ~np.isnan(finished)
    later = finished < arrived
    if not later.any():
        return later
    stays = finished - arrived + DAY * later
    typical = np.median(stays[known])
    if later.sum() > known.sum() / 2 and typical > max(HOUR, _STRETCH_OF_DURATIONS * np.median(finished[known])):
        sheet.refuse_file("finished", later, f"is before the customer arrived; {_if_duration()}")
    implausible = later & (stays > max(_PLAUSIBLE_OVERNIGHT, min(2 * typical, _LONGEST_OVERNIGHT)))
    advice = f"if it is on a later day, give {option('finish_date')}"
    sheet.reject_rows("finished", implausible, f"is before the customer arrived, or makes a very long stay; {advice}")
    stand_in = (finished == 0) & (stays > max(HOUR, stays[known & (finished > 0)].max(initial=0)))
    sheet.reject_rows("finished", stand_in, "seems to stand for an unknown time; empty the cell")
    notes.append(f"finished past midnight, so on the next day: {counted(int(later.sum()), 'customer')}")
    return later


def _stays(
    sheet: Sheet, options: FitOptions, time_unit: str | None, numeric_times: bool, decimal: str, notes: list[str]
) -> Floats:
    """The sum of each row's durations, in milliseconds; NaN where all are unknown."""
    parts = []
    for field in options.duration_fields:
        header = sheet.headers[field]
        numeric = holds_numbers(sheet, field)
        unit = options.duration_unit or unit_in_header(header)
        if unit and not options.duration_unit and (numeric or sheet.cells[field].str.count(":").max() == 1):
            notes.append(
                f"column {header!r} is read in {unit}, as its name says, unless you give {option('duration_unit')}"
            )
        # The unit of numeric arrivals says nothing about 3:10.
        if unit is None and (numeric or not numeric_times):
            unit = time_unit
        parts.append(read_durations(sheet, field, unit, decimal))
    missing = np.isnan(parts)
    if partly := int((missing.any(axis=0) & ~missing.all(axis=0)).sum()):
        notes.append(f"one of the durations is missing, and counts as 0: {counted(partly, 'row')}")
    return np.where(missing.all(axis=0), np.nan, np.nansum(parts, axis=0))

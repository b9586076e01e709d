"""What a log must have for advice, and the message for one whose columns are not named as usual."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_logs.customers.clues import SAMPLE_CELLS, Columns, date_columns
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.customers.log_file import ONLY_SERVICE, fewer_services, read_log
from dsr_logs.options import USUAL_FIELDS, FitOptions
from dsr_logs.reading.errors import MissingColumn
from dsr_logs.reading.sheet import header_key, header_words
from dsr_logs.reading.table_files import open_table
from dsr_logs.reading.time_cells.stamps import has_time_of_day
from dsr_logs.reading.values import is_unknown
from dsr_logs.wording import column_option

MOST_SERVICES = 300
# Headers that can mean only one thing, apart from the fillers.
_NAMES = {
    "arrived": {"arrived", "arrive", "arrival", "order", "ordered", "request", "requested"},
    "finished": {"finished", "finish", "end", "ended", "ready", "completed", "departure", "departed"},
    "service": {"service", "counter", "till", "desk", "booth", "window", "station", "restaurant", "charger"},
    "revenue": {"revenue", "price", "fare"},
}
_FILLERS = {"at", "time", "timestamp", "name", "id", "no", "number"}
_SHOWN_VALUES = 3
_SHOWN_CHARACTERS = 30


class Placeholder(str):
    """Text that stands for what only the user knows. Neither a shell nor Python runs it."""

    def __repr__(self) -> str:
        return str(self)


class MissingOptions(ScenarioError):
    """The error for a log whose columns must be named, with the call to make.

    `lines` say what is missing. `keywords` has the options to add, and a `Placeholder` for each that is open.
    """

    def __init__(self, lines: list[str], keywords: dict[str, Any]) -> None:
        self.lines = lines
        self.keywords = keywords
        call = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
        super().__init__("\n".join([*lines, f"Then call it with: {call}"]))

    def __reduce__(self) -> tuple[Any, ...]:
        return ScenarioError, self.args


def read_for_advice(path: Path, options: FitOptions, notes: list[str]) -> CustomerLog:
    """Read a log as `read_log` does, and refuse at once what no advice can be given on."""
    log = read_log(path, options, notes)
    if np.isnan(log.finished).all() and options.service_time is None:
        raise ScenarioError(
            f"no customer has a finish; name its column with {column_option('finished')}, "
            f"or give the mean seconds of a service with {option('service_time')}"
        )
    if np.isnan(log.finished).all() and np.isnan(log.queue).all() and log.has_refusals and not options.join_prob:
        raise ScenarioError(
            f"the queues that customers saw are unknown; name their column with {column_option('queue')}, "
            f"or give {option('gamma')} and {option('join_prob')}"
        )
    if len(log.names) > MOST_SERVICES:
        raise ScenarioError(
            f"the log has {len(log.names):,} services, and a rule can be planned for {MOST_SERVICES}; "
            f"{fewer_services(log, MOST_SERVICES)}"
        )
    if log.names == [ONLY_SERVICE]:
        raise ScenarioError(f"advice needs the column of services; name it with {column_option('service')}")
    return log


def missing_options(path: Path, given: FitOptions) -> MissingOptions | None:
    """The error for a log that lacks the usual headers; None for any other log.

    The call that it suggests is complete only if nothing in it is a guess.
    """
    try:
        sample = _first_rows(path, given)
    except ScenarioError:
        return None
    wanted = {field: field for field in USUAL_FIELDS} | given.named
    absent = [field for field, header in wanted.items() if header_key(header) not in map(header_key, sample)]
    has_stay = given.durations or "case" in wanted or given.service_time
    required = ["arrived", "service"] if has_stay else ["arrived", "service", "finished"]
    needed = [field for field in required if field in absent]
    taken = set(map(header_key, wanted.values()))
    free = {header: cells[~is_unknown(cells)] for header, cells in sample.items() if header_key(header) not in taken}
    if not (needed and free) or any(wanted[field] != field for field in absent):
        return None
    certain = _certain_columns(free, [field for field in _NAMES if field in [*needed, "revenue"] and field in absent])
    columns = {field: Placeholder(f"<{field.upper()}-COLUMN>") for field in needed} | certain
    keywords: dict[str, Any] = {"columns": {**(given.columns or {}), **columns}}
    lines = [f"{path} does not have the usual headers. These are its columns, each with its first values:"]
    lines += [f"- {header!r}: {_first_values(cells)}" for header, cells in sample.items()]
    if not certain.keys() >= set(needed):
        lines.append(
            "Fill in the column with the time of arrival, the one with the queue that the customer was sent to, and "
            f"the one with the time at which service ended. For lengths of stay, use {option('duration')} in place of "
            f"the last. You may also need {option('date')}, {option('time_unit')}, {column_option('revenue')}, or "
            f"{column_option('joined')} with {option('joined_value')} if some customers did not join."
        )
    elif problem := _problem_in_reading(path, replace(given, **keywords)):
        lines.append(f"One question remains: {problem}.")
        keywords[Placeholder("<OPTION>")] = Placeholder("<VALUE>")
    return MissingOptions(lines, keywords)


def _first_rows(path: Path, given: FitOptions) -> Columns:
    sheet = next(iter(given.sheets), None)
    try:
        return open_table(path, [[given.named["arrived"]]], given.encoding, sheet).sample
    except MissingColumn as error:
        return open_table(path, [error.header], given.encoding, sheet).sample


def _first_values(cells: pd.Series) -> str:
    return ", ".join(repr(cell[:_SHOWN_CHARACTERS]) for cell in cells[cells != ""].unique()[:_SHOWN_VALUES])


def _certain_columns(free: Columns, fields: list[str]) -> dict[str, str]:
    """The header of each of these fields whose column is certain.

    A column is certain if its name says what it is, its values fit that, and no other column's values do.
    """
    found = {}
    for field in fields:
        named = [header for header in free if " ".join(set(header_words(header)) - _FILLERS) in _NAMES[field]]
        if len(named) == 1:
            found[field] = named[0]
    times = {header for header, cells in free.items() if _holds_times(cells)}
    prices = {found["revenue"]} if "revenue" in found and free[found["revenue"]].str.contains(r"\d").all() else set()
    labels = {header for header, cells in free.items() if 1 < cells.nunique() <= len(cells) / 2}
    labels -= {*times, *prices, *date_columns(free)}
    are_times_named = times == {found[field] for field in ("arrived", "finished") if field in found}
    fits = {"service": labels == {found.get("service")}, "revenue": bool(prices)}
    return {field: header for field, header in found.items() if fits.get(field, are_times_named)}


def _holds_times(cells: pd.Series) -> bool:
    timed = [has_time_of_day(cell) for cell in cells.head(SAMPLE_CELLS)]
    return sum(timed) > len(timed) / 2


def _problem_in_reading(path: Path, options: FitOptions) -> str:
    """What would still go wrong with these options; empty if nothing would."""
    try:
        with warnings.catch_warnings(action="ignore"):
            log = read_for_advice(path, options, [])
    except ScenarioError as error:
        return str(error)
    if log.is_undated and not options.one_day:
        return f"the times have no date, so all {len(log.clock):,} rows would count as one day; add {option('date')}"
    return ""

"""From a log's file to its customers: which columns to read, and what to do with rows that cannot be."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dsr_gym.support import limits
from dsr_gym.support.arrays import Bools, Ints
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted
from dsr_logs.customers import clues
from dsr_logs.customers.customer_log import CustomerLog, as_visits, in_order, merged, sorted_names
from dsr_logs.customers.times import lacks_dates, read_times
from dsr_logs.options import USUAL_FIELDS, FitOptions
from dsr_logs.reading.errors import BadRows, MissingColumn
from dsr_logs.reading.odd_rows import reject_odd_rows
from dsr_logs.reading.sheet import Sheet, header_key
from dsr_logs.reading.table_files import Table, open_table
from dsr_logs.reading.time_cells.durations import holds_numbers
from dsr_logs.reading.time_cells.stamps import DAY
from dsr_logs.reading.values import decimal_mark, is_unknown, read_joined, read_names, read_numbers, word_key
from dsr_logs.wording import column_option, listed, text_option

ONLY_SERVICE = "service"


def read_log(path: Path, options: FitOptions, notes: list[str]) -> CustomerLog:
    """Read a log's customers, and add to `notes` what was assumed on the way."""
    if len(options.sheets) > 1:
        log = _read_sheets(path, options, notes)
    else:
        log, _ = _read_table(path, options, next(iter(options.sheets), None), notes)
    return log if options.busiest is None else _busiest(log, options.busiest, notes)


def _read_sheets(path: Path, options: FitOptions, notes: list[str]) -> CustomerLog:
    """Read several sheets of a workbook as one log."""
    logs = []
    fields = {}
    for title in options.sheets:
        own_notes: list[str] = []
        try:
            log, fields[title] = _read_table(path, options, title, own_notes)
            if lacking := fields[title] ^ fields[options.sheets[0]]:
                raise ScenarioError(f"it differs from {options.sheets[0]!r} in the columns {listed(sorted(lacking))}")
        except ScenarioError as error:
            raise ScenarioError(f"sheet {title!r}: {error}") from None
        logs.append(log)
        notes += [f"sheet {title!r}: {note}" for note in own_notes]
    undated = [log.is_undated for log in logs]
    if all(undated):
        notes.append("the sheets have no dates, so each is taken as a day of its own")
        logs = [
            replace(log, arrived=log.arrived + shift, clock=log.clock + shift, finished=log.finished + shift)
            for log, shift in zip(logs, DAY * np.arange(len(logs)), strict=True)
        ]
    elif any(undated):
        raise ScenarioError(f"sheet {options.sheets[undated.index(True)]!r} has no dates, and other sheets do")
    if len({log.arrived.tobytes() + repr(log.names).encode() for log in logs}) < len(logs):
        raise ScenarioError("two of these sheets hold the same customers; leave one out")
    return merged(logs)


def _busiest(log: CustomerLog, count: int, notes: list[str]) -> CustomerLog:
    """The log of the `count` services with the most rows."""
    if count >= len(log.names):
        return log
    kept = np.isin(log.service, np.argsort(-np.bincount(log.service[log.service >= 0]), kind="stable")[:count])
    notes.append(
        f"only the {count:,} busiest of {len(log.names):,} services count; they have {kept.mean():.0%} of the rows"
    )
    return log.only(kept).without_empty_services()


def fewer_services(log: CustomerLog, count: int) -> str:
    """The advice to keep only so many, with what that would lose."""
    lost = 1 - len(_busiest(log, count, []).service) / len(log.service)
    return f"{option('busiest', count)} would keep the busiest, and leave out {lost:.1%} of the rows"


def _read_table(path: Path, options: FitOptions, title: str | None, notes: list[str]) -> tuple[CustomerLog, set[str]]:
    """The customers of one table, and the fields that it has."""
    try:
        sheet, sample = _read_columns(path, options, title, notes)
    except BadRows:
        # Only a slower reading gets past a row that is far too long.
        sheet, sample = _read_columns(path, replace(options, skip_bad_rows=True), title, notes)
    log = _read_rows(sheet, options, notes)
    others = {header: sample[header] for header in sheet.others}
    if "case" not in sheet.headers and not (log.finished > log.arrived).any():
        _point_to_case(others, log, notes)
    elif "case" not in sheet.headers:
        times = [sample[sheet.headers[field]] for field in ("arrived", "finished") if field in sheet.headers]
        if header := clues.repeated_id_column(others, times):
            notes.append(
                f"each row counts as a customer, though rows with one value of {header!r} share a time; "
                f"if they are one visit, give {_merging(header, others[header])}"
            )
    if "finished" in sheet.headers and "finish_date" not in sheet.headers and "date" in sheet.headers:
        _point_to_finish_date(others, sample[sheet.headers["date"]], notes)
    if "service" not in sheet.headers:
        advice = f"name yours with {column_option('service')}"
        notes.append(f"there is no column 'service', so all customers share one service; {advice}")
    finishes = sample.get(sheet.headers.get("finished") or sheet.headers.get("duration 1", ""))
    status_column = None if "joined" in sheet.headers else clues.find_status_column(others, finishes)
    return replace(log, status_column=status_column), set(sheet.headers)


def _read_columns(path: Path, options: FitOptions, title: str | None, notes: list[str]) -> tuple[Sheet, clues.Columns]:
    """The columns to read, and the first rows of all."""
    named = options.named
    taken = {header_key(header) for field, header in named.items() if field != "within"}
    taken |= {"finished"} if options.durations else set()
    wanted = {field: field for field in USUAL_FIELDS if field not in taken} | named
    needed = list(dict.fromkeys(named.values()))
    headers = [[*needed, wanted.get("service", needed[0])], needed]
    try:
        table = open_table(path, headers, options.encoding, title, options.skip_bad_rows)
    except MissingColumn as error:
        advice = f"name your columns, as in {column_option('arrived', 'HEADER')}; likewise for the service"
        raise ScenarioError(f"{error}; {advice}") from None
    return table.read(wanted | _found_columns(table, wanted, options, notes)), table.sample


def _found_columns(table: Table, wanted: dict[str, str], options: FitOptions, notes: list[str]) -> dict[str, str]:
    """The header of each field that is needed and was not named, where the file plainly shows it."""
    keys = {header_key(header): header for header in table.sample}
    used = set(map(header_key, wanted.values()))
    others = {header: column for header, column in table.sample.items() if header_key(header) not in used}
    arrivals = table.sample[keys[header_key(wanted["arrived"])]].to_frame("arrived")
    found = {}
    if "date" not in wanted and not options.one_day:
        sample = Sheet(cells=arrivals, headers={"arrived": "arrived"}, others=[], delimiter=table.delimiter)
        if lacks_dates(sample, options) and (header := clues.find_date_column(others)):
            found["date"] = header
            notes.append(f"the arrival times have no date, so it is taken from column {header!r}")
    if options.joined_values and not table.has(wanted.get("joined", "")):
        found["joined"] = clues.find_joined_column(others, options.joined_values)
        notes.append(f"who joined is taken from column {found['joined']!r}")
    return found


def _read_rows(sheet: Sheet, options: FitOptions, notes: list[str]) -> CustomerLog:
    """Read the customers of a sheet, and leave out or report its bad rows.

    After leaving rows out, it starts over: they must have no say in how the others are read.
    """
    rows = len(sheet.cells)
    reasons: list[str] = []
    while True:
        own_notes: list[str] = []
        try:
            log = _customers(sheet, options, own_notes)
            break
        except ScenarioError as error:
            if not (isinstance(error, BadRows) and error.lines):
                if reasons and not options.skip_bad_rows:
                    raise ScenarioError(f"{reasons[0]}; besides, {error}") from None
                raise
            # Leaving these out would be no remedy.
            if not reasons and len(error.lines) > max(rows / 2, 1):
                raise ScenarioError(f"{error}; that is most rows") from None
            sheet = sheet.without(error.lines)
            reasons.append(str(error))
            if len(sheet.cells) < rows / 2:
                raise ScenarioError(f"most rows cannot be read, so none are left out: {'; '.join(reasons)}") from None
    if reasons:
        loss = f"{counted(rows - len(sheet.cells), 'row')} of {rows:,}"
        if not options.skip_bad_rows:
            raise ScenarioError(f"{reasons[0]}; {option('skip_bad_rows', True)} would leave out {loss}")
        notes.append(f"left out {loss}: {'; '.join(reasons)}")
    notes += own_notes
    return log


def _customers(sheet: Sheet, options: FitOptions, notes: list[str]) -> CustomerLog:
    """One attempt to read the customers. It raises `BadRows` at the first kind of row that cannot be read."""
    rows = len(sheet.cells)
    stay_fields = ["finished", "finish_date", *options.duration_fields]
    amounts = [field for field in ("revenue", "queue") if field in sheet.headers]
    timed = [field for field in ("arrived", *stay_fields) if field in sheet.headers and field != "finish_date"]
    numeric = [field for field in timed if holds_numbers(sheet, field)]
    reject_odd_rows(sheet, "arrived", amounts + numeric)
    sheet.check_flaws(ignored=[*stay_fields, "revenue"])
    joined = read_joined(sheet, "joined", options.joined_values) if "joined" in sheet.headers else np.ones(rows, bool)
    if options.joined_values and len(others := sheet.cells["joined"][~joined].value_counts()) > 1:
        notes.append(f"counted as not joining: {counted(others.sum(), 'row')} with {listed(others.index.tolist())}")
    decimal = decimal_mark(sheet, amounts + numeric, options.decimal)

    for field in set(sheet.headers) & {*stay_fields, "revenue"}:
        # Programs write NaN for a finish that does not exist, and anything at all for one who declined.
        unknown = sheet.cells[field].isin(["NaN", "nan"]).to_numpy()
        if "case" in sheet.headers:
            sheet = sheet.blanked(field, unknown)
        else:
            sheet = sheet.blanked(field, ~joined | (unknown & (field != "revenue")))
    sheet.check_flaws()
    names, service = _services(sheet, joined)
    groups: dict[str, str] = {}
    if "within" in sheet.headers:
        groups, service = _grouped(sheet, names, service, notes)
        names = list(groups)
    values = {field: np.full(rows, np.nan) for field in ("revenue", "queue")}
    for field, limit in (("revenue", limits.MAX_REVENUE), ("queue", limits.MAX_QUEUE)):
        if field in amounts:
            values[field] = read_numbers(sheet, field, decimal, whole=field == "queue")
            sheet.reject_rows(field, values[field] > limit, f"exceeds the limit of {limit:,.0f}")
    if "case" in sheet.headers:
        cases, labels = pd.factorize(sheet.cells["case"].map(word_key))
        sheet.reject_rows("case", (is_unknown(labels) | (labels == "nan"))[cases], "names no visit")
    times = read_times(sheet, options, decimal, notes)
    log = CustomerLog(
        names=names,
        service=service,
        arrived=times.arrived,
        clock=times.clock,
        joined=joined,
        finished=times.finished,
        revenue=values["revenue"],
        queue=values["queue"],
        unused=sheet.others,
        groups=groups,
    )
    if "case" in sheet.headers:
        log = as_visits(log, cases, notes)
    return in_order(log)


def _services(sheet: Sheet, joined: Bools) -> tuple[list[str], Ints]:
    """The services' names, and each row's service; -1 where it names none."""
    if "service" not in sheet.headers:
        return [ONLY_SERVICE], np.zeros(len(joined), np.int64)
    column = read_names(sheet, "service").reset_index(drop=True)
    # NA can be a name, if somebody joined it. What databases write for nothing cannot.
    texts = pd.Index(column.unique())
    empty = texts[texts.isin(["NULL", "null", "\\N"]) | (is_unknown(texts) & ~texts.isin(column[joined].unique()))]
    column = column.mask(column.isin(empty), "")
    sheet.reject_rows("service", (column == "") & joined, "names no service, yet the customer joined")
    names = sorted_names(name for name in column.unique() if name)
    if not 0 < len(names) <= limits.MAX_SERVICES:
        raise ScenarioError(
            f"column {sheet.headers['service']!r} names {len(names):,} services; "
            f"from 1 to {limits.MAX_SERVICES:,} can be fitted"
        )
    return names, pd.Index(names).get_indexer(column)


def _grouped(sheet: Sheet, names: list[str], service: Ints, notes: list[str]) -> tuple[dict[str, str], Ints]:
    """Each service's group, and each row's service. Till 1 of one site is not till 1 of another."""
    values = read_names(sheet, "within").to_numpy()
    sent = service >= 0
    sheet.reject_rows("within", sent & (values == ""), "gives the service no group")
    rows = pd.DataFrame({"name": np.array(names, dtype=object)[service], "group": values})[sent]
    shared = rows.groupby("name")["group"].transform("nunique") > 1
    if shared.any():
        notes.append(
            f"these occur with several values of {sheet.headers['within']!r}, and count as a separate service for "
            f"each: {listed(sorted_names(rows['name'][shared].unique()))}"
        )
    rows["name"] = rows["name"].mask(shared, rows["name"] + " (" + rows["group"] + ")")
    group_of = dict(rows.drop_duplicates().to_numpy())
    groups = {name: group_of[name] for name in sorted_names(group_of)}
    service = service.copy()
    service[sent] = pd.Index(list(groups)).get_indexer(rows["name"])
    return groups, service


def _merging(header: str, cases: pd.Series) -> str:
    """The option that merges rows by this column, with what it would do to the first rows."""
    cases = cases[cases != ""]
    loss = f"would merge the first {len(cases):,} rows into {cases.nunique():,} visits"
    return f"{text_option('case', header)}, which {loss}"


def _point_to_case(others: clues.Columns, log: CustomerLog, notes: list[str]) -> None:
    """Say so if rows with one time each may be events, several to a customer; and refuse them if they plainly are."""
    stage, case = clues.event_columns(others)
    remedy = _merging(case, others[case]) if case else f"{option('case')}, which merges the rows of each visit"
    if stage and case:
        raise ScenarioError(f"column {stage!r} shows that rows are starts and ends, not customers; give {remedy}")
    if stage or case:
        reason = f"column {stage!r} holds starts and ends" if stage else f"the values of column {case!r} repeat"
        notes.append(f"each row counts as a customer, though {reason}; if rows are steps of a visit, give {remedy}")
    if not np.isnan(log.finished).all():
        advice = f"check {column_option('finished')}, or give {option('duration')} or {option('case')}"
        notes.append(f"every finish equals its arrival; {advice}")


def _point_to_finish_date(others: clues.Columns, dates: pd.Series, notes: list[str]) -> None:
    """Add a note if an unused column may hold the dates of the finishes."""
    if differing := [header for header in clues.date_columns(others) if not others[header].equals(dates)]:
        notes.append(
            f"a finish without a date is taken to be within 24 hours; if {listed(differing)} holds its date, "
            f"give {option('finish_date')}"
        )

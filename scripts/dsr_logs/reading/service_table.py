"""A table of services, one a row, as a scenario."""

import difflib
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.file_format import ServiceEntry
from dsr_gym.support.errors import InputWarning, ScenarioError
from dsr_gym.support.safe_writing import PathLike
from dsr_logs.reading.archives import plain_stem
from dsr_logs.reading.odd_rows import reject_odd_rows
from dsr_logs.reading.sheet import Sheet, header_key
from dsr_logs.reading.table_files import open_table
from dsr_logs.reading.values import decimal_mark, is_unknown, read_names, read_numbers, to_number

_LISTS = ("join_curve", "capacity_pmf")
# A header that is this similar to a key is taken for a misspelling of it.
_MISSPELLING_CUTOFF = 0.8


def import_services(
    table: PathLike,
    *,
    horizon: int,
    arrival_prob: ArrayLike,
    gamma: float | None = None,
    name: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Scenario:
    """A scenario from a CSV or xlsx table whose columns are the keys of a service in the scenario file.

    A curve or a distribution stands in one cell, with spaces or semicolons between its numbers.

    Args:
        table: the path of the file, which has a row for each service.
        horizon, arrival_prob, gamma: as in `Scenario`.
        name: the name of the scenario; by default that of the file.
        decimal: `"."` or `","`, where the file leaves that open.
        encoding: the code page of a file that is not Unicode.
        sheet: the sheet of a workbook in which several could be meant.
    """
    path = Path(table)
    try:
        fields = {field: field for field in ServiceEntry.model_fields}
        found = open_table(path, [["revenue"]], encoding, sheet).read(fields)
        reject_odd_rows(found, "revenue", ["revenue"])
        found.check_flaws()
        _check_other_columns(found)
        services = _entries(found, decimal)
        try:
            return Scenario(
                horizon=horizon,
                arrival_prob=arrival_prob,
                gamma=gamma,
                services=services,
                name=name or plain_stem(path),
            )
        except ScenarioError as error:
            lines = found.cells.index
            raise ScenarioError(
                re.sub(r"^service (\d+)", lambda m: f"line {lines[int(m[1]) - 1]}", str(error))
            ) from None
    except ScenarioError as error:
        raise ScenarioError(f"{path}: {error}") from None


def _check_other_columns(sheet: Sheet) -> None:
    """Refuse a column that seems to be a misspelt key, and warn of the other unused ones."""
    absent = {header_key(field): field for field in ServiceEntry.model_fields if field not in sheet.headers}
    for other in sheet.others:
        if near := difflib.get_close_matches(header_key(other), absent, n=1, cutoff=_MISSPELLING_CUTOFF):
            raise ScenarioError(f"unknown column {other!r}; did you mean {absent[near[0]]!r}?")
    if sheet.others:
        warnings.warn(f"columns left unused: {', '.join(map(repr, sheet.others))}", InputWarning, stacklevel=3)


def _entries(sheet: Sheet, decimal: str | None) -> list[dict[str, Any]]:
    """Each row as a service of the scenario file, without the keys whose cells are empty."""
    numeric = [field for field in sheet.headers if field != "name" and field not in _LISTS]
    mark = decimal_mark(sheet, numeric, decimal)
    columns: dict[str, list[Any]] = {}
    for field in sheet.headers:
        cells = sheet.cells[field]
        if field == "name":
            columns[field] = [text or None for text in read_names(sheet, field)]
        elif field in _LISTS:
            lists = [None if empty else _split(text) for text, empty in zip(cells, is_unknown(cells), strict=True)]
            bad = np.array([numbers is not None and not np.isfinite(numbers).all() for numbers in lists])
            sheet.reject_rows(field, bad, "is not a list of finite numbers with spaces or semicolons between them")
            columns[field] = lists
        else:
            columns[field] = [None if np.isnan(x) else x for x in read_numbers(sheet, field, mark).tolist()]
    rows = zip(*columns.values(), strict=True)
    return [{key: value for key, value in zip(columns, row, strict=True) if value is not None} for row in rows]


def _split(text: str) -> list[float]:
    """The numbers in a cell. Probabilities have no thousands, so a lone comma inside a number is a decimal mark."""
    text = text.strip("[]() ")
    parts = re.split(r"[\s;|,]+" if "." in text else r",?[\s;|]+", text)
    return [to_number(part, "," if "," in part else ".") for part in parts]

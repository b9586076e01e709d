"""Finding the table in a CSV, TSV or xlsx file, and taking columns from it."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsr_gym.support import limits
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_gym.support.text.text_decoding import decode, read_bytes
from dsr_logs.reading.archives import ZIP, unpacked
from dsr_logs.reading.errors import BadRows, MissingColumn
from dsr_logs.reading.sheet import Flaw, Sheet, header_key
from dsr_logs.reading.workbook import TypedCells, read_worksheets

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100
_MOST_COLUMNS = 1000
_SAMPLE_ROWS = 2000
_OUTER_ROWS = 5
_CHUNK_CELLS = 10**6
# Columns beyond the header's, which show rows that are too long.
_SPARE_COLUMNS = 2
_MOST_HEADER_CHARACTERS = 100_000
_SHOWN_COLUMNS = 20
_SHOWN_CHARACTERS = 30
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Table:
    """A header, and the rows below it. `chunks` gives them as text, indexed by line, up to a number of rows each."""

    header: list[str]
    header_line: int
    delimiter: str | None
    chunks: Callable[[int], Iterable[pd.DataFrame]]
    worksheet: TypedCells | None = None

    def has(self, name: str) -> bool:
        return _is_header(self.header, [name])

    @cached_property
    def sample(self) -> dict[str, pd.Series]:
        """The first rows of every column that has a header."""
        first = next(iter(self.chunks(_SAMPLE_ROWS)), pd.DataFrame(columns=range(len(self.header))))
        return {name: first[place].astype(object).map(str.strip) for place, name in enumerate(self.header) if name}

    def read(self, wanted: Mapping[str, str]) -> Sheet:
        """Read the columns of the `wanted` header of each field. A field whose header is not there is left out."""
        places = _places(self.header, wanted)
        width = len(self.header)
        kept = []
        flaws = []
        outer_rows = {}
        for chunk in self.chunks(_CHUNK_CELLS // (width + _SPARE_COLUMNS)):
            cells = _select(chunk, places)
            kept.append(cells)
            flaws += self._overlong(chunk)
            for line in cells.index[:_OUTER_ROWS].union(cells.index[-_OUTER_ROWS:]):
                outer_rows[line] = [cell.strip() for cell in chunk.loc[line]]
        if not sum(map(len, kept)):
            raise ScenarioError("there are no rows below the header")
        headers = {field: self.header[place] for field, place in places.items()}
        others = [name for place, name in enumerate(self.header) if name and place not in places.values()]
        sheet = Sheet(
            cells=pd.concat(kept),
            headers=headers,
            others=others,
            delimiter=self.delimiter,
            outer_rows=outer_rows,
            flaws=flaws,
        )
        return sheet if self.worksheet is None else _with_types(sheet, self.worksheet, self.header_line, places)

    def _overlong(self, chunk: pd.DataFrame) -> list[Flaw]:
        """A flaw for each row with more cells than the header."""
        beyond = chunk.iloc[:, len(self.header) :].to_numpy(dtype=object)
        rows = dict.fromkeys(row for row, column in np.argwhere(beyond != "") if beyond[row, column].strip())
        advice = f"has more cells than the header; quote a {self.delimiter!r} in a value"
        lines = [chunk.index[row] for row in rows]
        return [Flaw(line=line, field=None, message=f"line {line} {advice}") for line in lines]


def open_table(
    path: Path, headers: Sequence[Sequence[str]], encoding: str | None, sheet: str | None, any_width: bool = False
) -> Table:
    """The table under the first row that has all the names of `headers[0]`; failing that, of `headers[1]`, and so on.

    With `any_width`, a row that is far too long is a flaw like any other. That takes a pass over the file.
    """
    content = unpacked(read_bytes(path, limits.MAX_LOG_BYTES))
    if content.startswith(_OLD_EXCEL):
        raise ScenarioError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    if content.startswith(ZIP):
        return _in_workbook(read_worksheets(content, sheet), headers)
    return _in_text(decode(content, encoding).encode(), headers, any_width)


def _places(header: list[str], wanted: Mapping[str, str]) -> dict[str, int]:
    """The number of each wanted field's column, for those that are there."""
    places = {}
    for field, name in wanted.items():
        # Names such as `Ticket` and `Ticket #` share a key, and each is found by its exact spelling.
        found = [place for place, cell in enumerate(header) if cell and header_key(cell) == header_key(name)]
        if len(found) > 1 and name != field and header.count(name) == 1:
            found = [header.index(name)]
        if len(found) > 1:
            raise ScenarioError(f"the column {name!r} stands {len(found)} times in the header")
        if found:
            places[field] = found[0]
    return places


def _select(chunk: pd.DataFrame, places: dict[str, int]) -> pd.DataFrame:
    """The wanted columns of the rows that hold anything."""
    grid = chunk.to_numpy(dtype=object)
    cells = {
        field: np.array([cell.strip() for cell in grid[:, place]], dtype=object) for field, place in places.items()
    }
    filled = np.any([column != "" for column in cells.values()], axis=0)
    filled[~filled] = [bool("".join(row).strip()) for row in grid[~filled]]
    return pd.DataFrame(cells, chunk.index, dtype=object)[filled]


def _is_header(row: Iterable[str], needed: Sequence[str]) -> bool:
    return set(map(header_key, needed)) <= set(map(header_key, filter(None, row)))


def _no_header(rows: Sequence[Sequence[str]], needed: Sequence[str]) -> ScenarioError:
    """The error for a file in which no row has the `needed` names. It shows the row that comes closest."""
    keys = set(map(header_key, needed))
    widths = [width for row in rows if (width := sum(map(bool, row))) > 1]
    # The first row that is as wide as most are. A title is narrower, and a row with a stray cell is no better.
    usual = np.median(widths) if widths else 1
    likeliest = max(
        rows, key=lambda row: (len(keys & set(map(header_key, row))), min(sum(map(bool, row)), usual)), default=[]
    )
    if not any(likeliest):
        return ScenarioError("the file is empty")
    missing = [repr(name) for name in needed if not _is_header(likeliest, [name])]
    found = ", ".join(repr(cell.strip()[:_SHOWN_CHARACTERS]) for cell in likeliest[:_SHOWN_COLUMNS] if cell)
    return MissingColumn(f"no column {' or '.join(missing)} among {found}", filter(None, likeliest))


def _in_text(content: bytes, headers: Sequence[Sequence[str]], any_width: bool) -> Table:
    """The table in a text file, by the first line and delimiter that give a header."""
    lines = list(itertools.islice(io.BytesIO(content), _HEADER_WITHIN))
    splits = [
        (number, mark, _split_line(line, mark)) for number, line in enumerate(lines, start=1) for mark in _DELIMITERS
    ]
    # A lone cell is more likely a title than a header.
    for least_cells, needed in itertools.product((2, 1), headers):
        for number, delimiter, row in splits:
            if len(row) >= least_cells and _is_header(row, needed):
                if len(row) > _MOST_COLUMNS:
                    raise ScenarioError(f"the header has more than the limit of {_MOST_COLUMNS:,} columns")
                body = content[sum(map(len, lines[:number])) :]
                width = len(row)
                if any_width:
                    widest = max((line.count(delimiter.encode()) for line in io.BytesIO(body)), default=0)
                    width = max(width, min(widest, _MOST_COLUMNS))
                width += _SPARE_COLUMNS
                # pandas takes the width from the first row, so that row is ours.
                padded = delimiter.encode() * (width - 1) + b"\n" + body
                chunks = partial(_text_chunks, padded, delimiter, width, number)
                return Table(
                    header=[cell.strip() for cell in row], header_line=number, delimiter=delimiter, chunks=chunks
                )
    raise _no_header([row for *_, row in splits], headers[-1])


def _split_line(line: bytes, delimiter: str) -> list[str]:
    text = line.decode()[:_MOST_HEADER_CHARACTERS]
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])


def _text_chunks(body: bytes, delimiter: str, width: int, header_line: int, rows: int) -> Iterator[pd.DataFrame]:
    """The rows as text, indexed by line. Chunks keep a log's other columns from filling the memory."""
    options: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    line = header_line
    quoted = b'"' in body
    try:
        with pd.read_csv(
            io.BytesIO(body), sep=delimiter, names=range(width), skipinitialspace=True, chunksize=rows, **options
        ) as reader:
            for chunk in reader:
                spans = np.ones(len(chunk), dtype=int)
                for column in chunk if quoted else ():
                    if "\n" in "".join(chunk[column].tolist()):
                        spans += chunk[column].str.count("\n").to_numpy()
                yield chunk.set_axis(line + np.cumsum(spans) - spans)
                line += int(spans.sum())
    except pd.errors.ParserError as error:
        if place := re.search(r"in line (\d+)", str(error)):
            raise BadRows(f"line {header_line + int(place[1]) - 1} has more cells than the header") from None
        if place := re.search(r"starting at row (\d+)", str(error)):
            raise ScenarioError(f"line {header_line + int(place[1])} opens a quote that never closes") from None
        raise ScenarioError(f"not a table: {error}") from None


def _in_workbook(worksheets: dict[str, TypedCells], headers: Sequence[Sequence[str]]) -> Table:
    """The table in the one sheet that has such a header."""
    tops = {
        title: [[_as_text(value).strip() for value in row] for row in worksheet.rows[:_HEADER_WITHIN]]
        for title, worksheet in worksheets.items()
    }
    for needed in headers:
        header_lines = {}
        for title, rows in tops.items():
            if lines := [line for line, row in enumerate(rows, start=1) if _is_header(row, needed)]:
                # A lone cell is more likely a title than a header.
                header_lines[title] = next((n for n in lines if sum(map(bool, rows[n - 1])) > 1), lines[0])
        if len(header_lines) > 1:
            raise ScenarioError(
                f"the sheets {', '.join(map(repr, header_lines))} all fit; choose with {option('sheet')}, which leaves "
                "out the sheets that you do not name"
            )
        for title, line in header_lines.items():
            return _below(worksheets[title], tops[title][line - 1], line)
    raise _no_header([row for rows in tops.values() for row in rows], headers[-1])


def _below(worksheet: TypedCells, header: list[str], header_line: int) -> Table:
    """The table below a sheet's header."""
    body = worksheet.rows[header_line:]
    width = max(len(header), *map(len, body), 0)
    text = pd.DataFrame(
        [[_as_text(value) for value in row] + [""] * (width - len(row)) for row in body],
        range(header_line + 1, header_line + 1 + len(body)),
        range(width),
        dtype=object,
    )

    def chunks(rows: int) -> Iterator[pd.DataFrame]:
        return (text.iloc[first : first + rows] for first in range(0, len(text), rows))

    return Table(
        header=header + [""] * (width - len(header)),
        header_line=header_line,
        delimiter=None,
        chunks=chunks,
        worksheet=worksheet,
    )


def _with_types(sheet: Sheet, worksheet: TypedCells, header_line: int, places: Mapping[str, int]) -> Sheet:
    """A copy with what only a workbook shows: the cells that are numbers, and those that are unreadable."""
    numbers = {
        field: np.array([_as_number(worksheet.value(line, place)) for line in sheet.cells.index])
        for field, place in places.items()
    }
    return replace(sheet, typed_numbers=numbers, flaws=sorted(_unreadable(sheet, worksheet, header_line, places)))


def _unreadable(sheet: Sheet, worksheet: TypedCells, header_line: int, places: Mapping[str, int]) -> Iterator[Flaw]:
    """The flaws of unreadable and merged cells. No cell that is needed may pass for an empty one."""

    def flaw(line: int, field: str, reason: str) -> Flaw:
        return Flaw(line=line, field=field, message=f"line {line}, column {sheet.headers[field]!r}: {reason}")

    for cells, reason in worksheet.unreadable:
        first = cells.first.line
        last = min(cells.last.line, len(worksheet.rows))
        if first <= header_line <= last:
            raise ScenarioError(f"line {header_line}, the header of column {cells.first.column + 1}: {reason}")
        for field, column in places.items():
            if first > header_line and cells.has_column(column):
                for line in range(first, last + 1):
                    yield flaw(line, field, reason)
    reason = "the cell is merged with another; give each its own value"
    for cells in worksheet.merged:
        if cells.first.line <= header_line or worksheet.value(*cells.first) is None:
            continue
        for field, column in places.items():
            for line in range(cells.first.line, min(cells.last.line, len(worksheet.rows) + 1) + 1):
                if cells.has_column(column) and worksheet.value(line, column) is None:
                    yield flaw(line, field, reason)


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def _as_number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else np.nan

"""The cells of an xlsx workbook, with the types that they were saved in."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree import ElementTree

import openpyxl
from openpyxl.utils import range_boundaries

from dsr_gym.support import limits
from dsr_gym.support.errors import ScenarioError

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_NO_STORED_VALUE = "is a formula with no stored value; open the workbook in a spreadsheet, recalculate and save it"
_SHOWN_CHARACTERS = 60


class Place(NamedTuple):
    """A cell's line, from 1, and its column, from 0."""

    line: int
    column: int


class Range(NamedTuple):
    """A rectangle of cells, from its top left corner to its bottom right one."""

    first: Place
    last: Place

    def has_column(self, column: int) -> bool:
        return self.first.column <= column <= self.last.column


@dataclass(frozen=True)
class TypedCells:
    """The cells of one sheet.

    Attributes:
        rows: text, numbers, dates and booleans; None where a cell is empty.
        unreadable: cells that have no value though they are not empty, each with the reason.
        merged: the merged ranges.
    """

    rows: list[list[Any]] = field(default_factory=list)
    unreadable: list[tuple[Range, str]] = field(default_factory=list)
    merged: list[Range] = field(default_factory=list)

    def value(self, line: int, column: int) -> Any:
        """A cell's value; None if it is empty, or beyond the sheet's end."""
        row = self.rows[line - 1] if line <= len(self.rows) else []
        return row[column] if column < len(row) else None


def read_worksheets(content: bytes, name: str | None) -> dict[str, TypedCells]:
    """The sheet of that name, or all of them."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            if sum(part.file_size for part in archive.infolist()) > limits.MAX_LOG_BYTES:
                raise ScenarioError(f"unpacked, the workbook exceeds the limit of {limits.MAX_LOG_BYTES // 2**20} MiB")
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(content, archive, name)
    except ScenarioError:
        raise
    except Exception as error:
        # openpyxl lets the errors of its zip and XML readers through, whatever their types.
        raise ScenarioError(f"not a readable xlsx workbook ({error})") from None


def _read(content: bytes, archive: zipfile.ZipFile, name: str | None) -> dict[str, TypedCells]:
    # A program that calculates nothing may store a placeholder, and ask the spreadsheet to calculate on opening.
    parts = [part for part in archive.namelist() if part.endswith("workbook.xml")]
    calculated = not any(_NOT_CALCULATED.search(archive.read(part)) for part in parts)
    sheets = {}
    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
        titles = [page.title for page in book.worksheets]
        if name is not None and name not in titles:
            raise ScenarioError(f"no sheet {name!r} among {', '.join(map(repr, titles))}")
        for title in titles if name is None else [name]:
            sheet = _stored_values(book[title])
            sheets[title] = sheet
            # In its quick mode openpyxl gives no merged ranges, nor whether a value is missing or empty.
            xml = archive.read(book[title]._worksheet_path)
            sheet.merged.extend(_corners(cells.decode()) for cells in _MERGED.findall(xml))
            if _FORMULA.search(xml):
                sheet.unreadable.extend(_formulas_without_values(xml, calculated))
    return sheets


def _stored_values(page: Any) -> TypedCells:
    """The values that were saved in a sheet. An error, such as #DIV/0!, is unreadable."""
    sheet = TypedCells()
    # Some programs declare a smaller size than the sheet has.
    page.reset_dimensions()
    for line, row in enumerate(page.rows, start=1):
        values = [cell.value for cell in row]
        for column, cell in enumerate(row):
            if cell.data_type == "e":
                place = Place(line, column)
                sheet.unreadable.append((Range(place, place), f"{cell.value!r} is an error, not a value"))
                values[column] = None
        sheet.rows.append(values)
    return sheet


def _formulas_without_values(xml: bytes, calculated: bool) -> Iterator[tuple[Range, str]]:
    """The cells of each formula whose result is not stored, with the reason to show."""
    line = 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if not row.tag.endswith("}row"):
            continue
        # A row or a cell without an address follows the one before it.
        line = int(row.get("r", line + 1))
        column = -1
        for cell in row:
            column = _corners(cell.attrib["r"]).first.column if "r" in cell.attrib else column + 1
            formula = cell.find("{*}f")
            if formula is not None and not _has_value(cell, calculated):
                cells = Range(Place(line, column), Place(line, column))
                if formula.get("t") == "array":
                    cells = _corners(formula.attrib["ref"])
                yield cells, f"{'=' + (formula.text or '…')[:_SHOWN_CHARACTERS]!r} {_NO_STORED_VALUE}"
        row.clear()


def _has_value(cell: ElementTree.Element, calculated: bool) -> bool:
    """Whether a formula's result is stored. In a workbook that was never `calculated`, a 0 is a placeholder."""
    value = cell.findtext("{*}v")
    if value is None:
        return cell.find("{*}is") is not None
    if not calculated:
        return value not in ("", "0")
    # Empty text is a result.
    return value != "" or cell.get("t") == "str"


def _corners(address: str) -> Range:
    left, top, right, bottom = range_boundaries(address)
    return Range(Place(top, left - 1), Place(bottom, right - 1))

"""Columns of text that remember their lines."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Bools, Floats
from dsr_gym.support.errors import ScenarioError
from dsr_logs.reading.errors import BadRows
from dsr_logs.wording import lines_alike

_SHOWN_CHARACTERS = 60


def header_key(name: str) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def header_words(name: str) -> list[str]:
    """A header's words, in lower case. `callDate`, `call_date` and `Call date` all give "call" and "date"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


class Flaw(NamedTuple):
    """What is wrong with the shape of a row, or with one `field` of it."""

    line: int
    field: str | None
    message: str


@dataclass(frozen=True)
class Sheet:
    """The rows below the header, without empty ones.

    Attributes:
        cells: stripped text, with a column for each wanted field that is there; the index is the line.
        headers: each of those fields' header, as the file spells it.
        others: the headers of the columns that were not asked for.
        delimiter: None for a workbook.
        outer_rows: the first rows and the last, with all their cells, by line.
        typed_numbers: for a workbook, each field's cells that were saved as numbers, and NaN for the others.
        flaws: to be raised by `check_flaws` before the cells are trusted.
    """

    cells: pd.DataFrame
    headers: dict[str, str]
    others: list[str]
    delimiter: str | None
    outer_rows: dict[int, list[str]] = field(default_factory=dict)
    typed_numbers: dict[str, Floats] = field(default_factory=dict)
    flaws: list[Flaw] = field(default_factory=list)

    def typed(self, field: str) -> Bools:
        """The cells that hold a number and not text. What a decimal mark is does not concern them."""
        if field not in self.typed_numbers:
            return np.zeros(len(self.cells), dtype=bool)
        return ~np.isnan(self.typed_numbers[field])

    def refuse_file(self, field: str, doubtful: Bools | pd.Series, reason: str) -> None:
        """Raise an error if any row is `doubtful`. Leaving such rows out would settle nothing."""
        if np.any(doubtful):
            raise ScenarioError(self.describe(field, doubtful, reason))

    def reject_rows(self, field: str, bad: Bools | pd.Series, reason: str) -> None:
        """Raise `BadRows` if any row is `bad`."""
        if np.any(bad):
            raise BadRows(self.describe(field, bad, reason), self.cells.index[np.asarray(bad)].tolist())

    def describe(self, field: str, chosen: Bools | pd.Series, reason: str) -> str:
        """The first chosen row's line, column and content, with the reason."""
        rows = np.flatnonzero(chosen)
        line = self.cells.index[rows[0]]
        text = self.cells[field].iloc[rows[0]]
        shown = repr(text[:_SHOWN_CHARACTERS]) if text else "an empty cell"
        return f"line {line}, column {self.headers[field]!r}: {shown} {reason}{lines_alike(len(rows))}"

    def check_flaws(self, ignored: Collection[str] = ()) -> None:
        """Raise `BadRows` for the flaws that are not in the `ignored` fields."""
        if flaws := [flaw for flaw in self.flaws if flaw.field not in ignored]:
            raise BadRows(flaws[0].message, dict.fromkeys(flaw.line for flaw in flaws))

    def without(self, lines: Iterable[int]) -> "Sheet":
        gone = set(lines)
        kept = ~self.cells.index.isin(gone)
        return replace(
            self,
            cells=self.cells[kept],
            typed_numbers={field: numbers[kept] for field, numbers in self.typed_numbers.items()},
            flaws=[flaw for flaw in self.flaws if flaw.line not in gone],
        )

    def blanked(self, field: str, chosen: Bools) -> "Sheet":
        """A copy in which these cells of a field are empty, whatever they held."""
        if field not in self.headers or not chosen.any():
            return self
        numbers = dict(self.typed_numbers)
        if field in numbers:
            numbers[field] = np.where(chosen, np.nan, numbers[field])
        lines = self.cells.index[chosen]
        return replace(
            self,
            cells=self.cells.assign(**{field: self.cells[field].mask(chosen, "")}),
            typed_numbers=numbers,
            flaws=[flaw for flaw in self.flaws if flaw.field != field or flaw.line not in lines],
        )

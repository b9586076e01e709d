"""CSV files in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from typing import Any

from dsr_gym.support.wording import printable

_FORMULA = r"""(?='*[\s"]*[=+\-@＝＋－＠])"""
_BEFORE_A_FORMULA = re.compile(f"(^|;){_FORMULA}")


def as_csv(header: str, records: Iterable[Mapping[str, Any]]) -> str:
    """The records as CSV text, with the columns that the comma-separated `header` names."""
    columns = header.split(",")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_csv_cell(record[column]) for column in columns] for record in records)
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, list):
        return " ".join(map(str, value))
    if not isinstance(value, str):
        return value
    # An apostrophe keeps a spreadsheet from running a formula, also where it splits cells at semicolons.
    return _BEFORE_A_FORMULA.sub(r"\1'", printable(value))


def unguarded(cell: str) -> str:
    """A cell without the apostrophes that `as_csv` adds."""
    return re.sub(f"(^|;)'{_FORMULA}", r"\1", cell)

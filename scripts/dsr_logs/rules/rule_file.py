"""rule.csv. People edit it in spreadsheets, so it is read as any user's table is.

Its version is its header: format 1 has these columns, and a later format adds one that this reader refuses.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dsr_gym.scenario.file_format import SECONDS_IN_A_DAY
from dsr_gym.support import limits
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.safe_writing import PathLike
from dsr_gym.support.text.csv_text import as_csv, unguarded
from dsr_logs.reading.sheet import Sheet, header_words
from dsr_logs.reading.table_files import open_table
from dsr_logs.reading.time_cells.dates import MONTHS
from dsr_logs.reading.time_cells.stamps import SECOND, split_cell
from dsr_logs.reading.values import decimal_mark, read_names, read_numbers
from dsr_logs.rules.priorities import Priority
from dsr_logs.wording import listed

_COLUMNS = ("from", "to", "service", "max_present")
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks"}
# A spreadsheet keeps a time of day on one of these days, and 24:00 as the length of one day.
_NO_DATE = re.compile(r"(1899-12-3[01]|1900-01-0[01]|1904-01-0[12]|1 day,)?\s*")
_MONTH_ENDINGS = "(r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
# A spreadsheet would turn these names into numbers, dates or truth values, and save them in another spelling.
_CONVERTED = re.compile(
    rf"(?![1-9]\d{{0,8}}$)(?=.*\d)([\d\s.,:/%$€£()+-]|(?<=\d)e|[ap]m|({'|'.join(MONTHS)}){_MONTH_ENDINGS})+|true|false",
    re.IGNORECASE,
)


def spell_time(seconds: int, is_end: bool = False) -> str:
    """A time of day as HH:MM, with the seconds if there are any. A span ends at 24:00, not at 00:00."""
    minutes, rest = divmod(seconds % SECONDS_IN_A_DAY or SECONDS_IN_A_DAY * is_end, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")


def rule_as_csv(rows: Sequence[Priority], note: str = "") -> str:
    """The text of a rule's file. Any `note` is repeated in every row."""
    header = [*_COLUMNS, *["group"] * any(row.group for row in rows), *["note"] * bool(note)]
    records = [
        row._asdict()
        | {"from": spell_time(row.start), "to": spell_time(row.end, is_end=True)}
        | {"service": _as_text(row.service), "group": _as_text(row.group), "note": note}
        for row in rows
    ]
    text = as_csv(",".join(header), records)
    # Without the mark, Excel reads other letters in the local code page.
    return text if text.isascii() else f"\ufeff{text}"


def _as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would convert it."""
    return f"'{name}" if _CONVERTED.fullmatch(name.lstrip("'")) else name


def _from_text(cell: str) -> str:
    """The name in a cell, without the marks that protect it from a spreadsheet."""
    name = unguarded(cell)
    return name.removeprefix("'") if _CONVERTED.fullmatch(name.lstrip("'")) else name


def read_rule(path: PathLike) -> tuple[Priority, ...]:
    """The rows of a rule's file."""
    try:
        table = open_table(Path(path), [_COLUMNS], None, None)
        sheet = table.read({name: name for name in (*_COLUMNS, "group")})
        sheet.check_flaws()
        if unknown := [header for header in sheet.others if not _REMARKS & set(header_words(header))]:
            raise ScenarioError(
                f"a rule has no column {listed(unknown)}; name a column of your own 'note', "
                "or upgrade dsr-gym if a later version wrote this file"
            )
        return _rows(sheet)
    except ScenarioError as error:
        raise ScenarioError(f"{path}: {error}") from None


def _rows(sheet: Sheet) -> tuple[Priority, ...]:
    cells = sheet.cells
    grouped = cells["max_present"].str.fullmatch(r"\d+[.,]\d{3}")
    sheet.reject_rows("max_present", grouped, "may have decimals or thousands; write it with digits alone")
    most = read_numbers(sheet, "max_present", decimal_mark(sheet, ["max_present"], None), whole=True)
    sheet.reject_rows("max_present", np.isnan(most), "gives no number; for no limit, give a large one")
    sheet.reject_rows("service", cells["service"] == "", "names no service")
    for field, other in (("from", "to"), ("to", "from")):
        sheet.reject_rows(field, (cells[field] == "") & (cells[other] != ""), "gives no time; give both, or neither")
    names = {
        field: list(map(_from_text, read_names(sheet, field))) if field in cells else [""] * len(cells)
        for field in ("service", "group")
    }
    limited = np.minimum(most, limits.MAX_QUEUE).astype(int).tolist()
    columns = zip(_times(sheet, "from"), _times(sheet, "to"), names["service"], limited, names["group"], strict=True)
    return tuple(
        Priority(start, end, service, max_present, group) for start, end, service, max_present, group in columns
    )


def _times(sheet: Sheet, field: str) -> list[int]:
    """A column's times of day, in seconds from midnight. An empty cell is midnight."""
    parts = [split_cell(cell or "0:00") for cell in sheet.cells[field]]
    bad = [not _NO_DATE.fullmatch(date) or np.isnan(clock.time) or not np.isnan(clock.offset) for date, clock in parts]
    sheet.reject_rows(field, np.array(bad), "is not a local time of day, such as 11:30")
    return [round(clock.time / SECOND) % SECONDS_IN_A_DAY for _, clock in parts]

"""What the columns that nobody named give away: dates, events, and words for who joined."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_logs.reading.sheet import header_words
from dsr_logs.reading.time_cells.dates import looks_like_date
from dsr_logs.reading.time_cells.stamps import has_time_of_day, split_cell
from dsr_logs.reading.values import is_unknown, word_key
from dsr_logs.wording import column_option, listed, text_option

Columns = Mapping[str, pd.Series]
"""The first rows of each unused column, by header."""

_DAY_WORDS = {"date", "day", "weekday", "datum", "fecha", "día", "jour", "дата", "日期", "日付", "날짜"}
_BIRTH_WORDS = {"birth", "birthday", "birthdate", "dob", "born"}
# Such a date is about something else than the visit.
_OTHER_OCCASION = re.compile(r"export|print|report|updat|modif|sign|regist|member|join|due|expir|book|schedul")
_ID_WORDS = {"case", "id", "ticket", "order", "visit", "customer", "patient", "session", "trace", "job", "call"}
_VISIT_WORDS = _ID_WORDS | {"ref", "reference", "number", "no", "nr", "booking", "request", "incident", "receipt"}
_STARTS = re.compile(r"(start|begin|began|arriv|enter|entry|open)\w*|(check.?)?in")
_ENDS = re.compile(r"(complet|end|finish|depart|exit|leave|left|clos|done|stop)\w*|(check.?)?out")
# A number that is a date: a spreadsheet's serial, or 20250303 with or without its century.
_DATE_NUMBER = re.compile(r"[3-6]\d{4}|(19|20)?\d\d(0[1-9]|1[0-2])[0-3]\d|([0-3]\d){2}(19|20)?\d\d")

SAMPLE_CELLS = 50
# With more rows than this, the first ones may all be of the log's first day.
_LONG_LOG = 1000
# A column of statuses has no more words than this for those with a finish, and for those without.
_MOST_WORDS_WITH_FINISH = 3
_MOST_WORDS_WITHOUT = 10
# In a log of events, most visits have several rows, but not many.
_LEAST_REPEATED_SHARE = 0.8
_MOST_EVENTS_A_VISIT = 12
_MOST_TIMES_A_VISIT = 1.5
# The rarer of starts and ends must exceed these shares of the commoner, and of all rows.
_LEAST_BALANCE = 0.7
_LEAST_STAGE_SHARE = 0.15


def _filled(column: pd.Series) -> pd.Series:
    return column[~is_unknown(column)]


def _holds_dates(header: str, column: pd.Series) -> bool:
    """Whether most of a column's first cells are dates. A number counts only under a header that speaks of days."""
    cells = _filled(column).head(SAMPLE_CELLS).tolist()
    numbered = bool(_DAY_WORDS & set(header_words(header)))
    dates = [
        bool(_DATE_NUMBER.fullmatch(cell)) and numbered if cell.isdigit() else looks_like_date(split_cell(cell)[0])
        for cell in cells
    ]
    return sum(dates) > len(dates) / 2


def date_columns(others: Columns) -> list[str]:
    """The headers of the columns that could hold a day of business."""
    return [
        header
        for header, column in others.items()
        if _holds_dates(header, column) and not _BIRTH_WORDS & set(header_words(header))
    ]


def find_date_column(others: Columns) -> str | None:
    """The column that plainly has the date of times that lack one; None if nothing speaks of days."""
    dates = date_columns(others)
    if len(dates) == 1 and _is_plain_date(dates[0], _filled(others[dates[0]])):
        return dates[0]
    if doubtful := dates or [header for header, column in others.items() if _names_days(header, _filled(column))]:
        days = _filled(others[doubtful[0]]).nunique()
        raise ScenarioError(
            f"the arrival times have no date, and {listed(doubtful)} may hold it; name the column with "
            f"{option('date')}. With {option('one_day', True)}, the {days:,} or more values of {doubtful[0]!r} would "
            "be merged into one day"
        )
    return None


def _names_days(header: str, cells: pd.Series) -> bool:
    """Whether a column's header speaks of days, and its cells may be labels of them."""
    words = set(header_words(header))
    several = cells.nunique() > 1 or len(cells) > _LONG_LOG
    return several and bool(words & _DAY_WORDS) and not words & {*_BIRTH_WORDS, "time", "part", "hour"}


def _is_plain_date(header: str, cells: pd.Series) -> bool:
    """Whether a column of dates is clearly the day of the visit."""
    if _OTHER_OCCASION.search(header.casefold()) or any(map(has_time_of_day, cells.head(SAMPLE_CELLS))):
        return False
    return bool(_DAY_WORDS & set(header_words(header))) or len(cells) >= 2 * cells.nunique()


def find_joined_column(others: Columns, values: Sequence[str]) -> str:
    """The one column that holds any of the `values` that mean joined."""
    keys = set(map(word_key, values))
    holders = [header for header, column in others.items() if keys & set(map(word_key, column.unique()))]
    if len(holders) != 1:
        found = f"the columns {listed(holders)} all hold" if holders else "no column's first rows hold"
        raise ScenarioError(
            f"{found} the {option('joined_value')} {listed(values)}; name the column with {column_option('joined')}"
        )
    return holders[0]


class StatusColumn(NamedTuple):
    """A column whose `words` tell those with a finish from those without. As text, it is the advice to read it."""

    header: str
    words: list[str]
    with_finish: list[str]

    def __str__(self) -> str:
        options = f"{column_option('joined', self.header)} {text_option('joined_value', *self.with_finish)}"
        return f"column {self.header!r} holds {listed(self.words)}, so try {options}"


def find_status_column(others: Columns, finishes: pd.Series | None) -> StatusColumn | None:
    """The first column whose few words tell those with a finish from those without, if any does."""
    if finishes is None:
        return None
    finished = ~is_unknown(finishes)
    for header, column in others.items():
        with_finish = set(column[finished])
        without = set(column[~finished]) - {""}
        words = not any(re.search(r"\d\d", text) for text in with_finish)
        few = 0 < len(with_finish) <= _MOST_WORDS_WITH_FINISH and 0 < len(without) <= _MOST_WORDS_WITHOUT
        if words and few and not with_finish & without:
            return StatusColumn(header=header, words=sorted(with_finish | without), with_finish=sorted(with_finish))
    return None


def event_columns(others: Columns) -> tuple[str | None, str | None]:
    """The column that says start or end, and the one that numbers the visits, where rows may be events."""
    stage = next((header for header, column in others.items() if _starts_and_ends(column)), None)
    repeats = {}
    for header, column in others.items():
        sizes = _filled(column).value_counts()
        named = bool(_ID_WORDS & set(header_words(header)[-1:] + header_words(header)[:1]))
        paired = (
            len(sizes) > 1 and np.mean(sizes > 1) > _LEAST_REPEATED_SHARE and sizes.median() <= _MOST_EVENTS_A_VISIT
        )
        if header != stage and paired and (named or stage) and not _holds_dates(header, column):
            repeats[header] = (named, len(sizes))
    return stage, max(repeats, key=repeats.__getitem__, default=None)


def repeated_id_column(others: Columns, times: Sequence[pd.Series]) -> str | None:
    """A column that numbers the visits, if rows with one number also share an arrival or a finish."""
    for header, column in others.items():
        ids = _filled(column)
        if not _VISIT_WORDS & set(header_words(header)) or ids.nunique() < 2:
            continue
        for time in times:
            rows = pd.DataFrame({"id": ids, "time": _filled(time)}).dropna()
            # The number of a site or of an agent comes back at many times; that of a visit does not.
            if rows.duplicated().any() and len(rows.drop_duplicates()) < _MOST_TIMES_A_VISIT * rows["id"].nunique():
                return header
    return None


def _starts_and_ends(column: pd.Series) -> bool:
    """Whether a column holds many words for a start, and about as many for an end."""
    words = [word_key(cell) for cell in column.tolist()]
    starts = sum(bool(_STARTS.fullmatch(word)) for word in words)
    ends = sum(bool(_ENDS.fullmatch(word)) for word in words)
    return min(starts, ends) > max(_LEAST_BALANCE * max(starts, ends), _LEAST_STAGE_SHARE * len(words))

"""Dates without a time of day, as numbers of days. Nothing here looks at today's date."""

import calendar
import datetime
import math
import re
from collections.abc import Sequence

from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import suggestion

ORDERS = ("dmy", "mdy", "ymd")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# For dates that give no year. It is a leap year, so that every such date exists.
_ANY_YEAR = 2000
# A year of two digits lies in the century that begins here, as in POSIX.
_PIVOT_YEAR = 1969
LONGEST_MONTH = 31
_FILLER = re.compile(
    rf"\b(?:(?:{'|'.join(WEEKDAYS)})[a-z]*\.?|at|of|on)(?![a-z])|(?<=\d)(?:st|nd|rd|th|t$)", re.IGNORECASE
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. 年] ?(\d\d?)[-/. 月] ?(\d\d?)日?|(?P<packed_month>\d\d)(\d\d))")
_SHORT = re.compile(r"(?:[A-Za-z]+\.?,? )?(?:(\d\d?)[-/. ] ?(\d\d?)(?:[-/. ] ?(\d{4}|\d\d))?|(\d\d)(\d\d)(\d{4}|\d\d))")
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(MONTHS)})[a-z]*", re.IGNORECASE)


def day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN. `order` concerns only dates such as 1/2/99."""
    text = _bare(text)
    if found := _year_first(text):
        return _days(*filter(None, found.groups()))
    if month := _MONTH.search(text):
        return _with_month_name(text, month, order)
    if not (parts := _short_parts(text)):
        return math.nan
    named = dict(zip(order if len(parts) == 3 else order.replace("y", ""), parts, strict=True))
    return _days(named.get("y"), named["m"], named["d"])


def looks_like_date(text: str) -> bool:
    """Whether the text is a date in some order. It must have day, month and year, so that no price passes for one."""
    whole = len(re.findall(r"\d+", text)) >= 3 or _MONTH.search(text) is not None
    return whole and any(not math.isnan(day_number(text, order)) for order in ORDERS)


def check_order(order: str | None) -> None:
    if order not in (None, *ORDERS):
        raise ScenarioError(f"unknown {option('date_order')} {order!r}; {suggestion(order, ORDERS)}")


def settle_order(texts: Sequence[str]) -> tuple[str, list[bool]]:
    """The order that all these dates together show, and which of them it leaves in doubt."""
    parts = [_short_parts(_bare(text)) for text in texts]
    short = [text for text, own in zip(texts, parts, strict=True) if own]
    day_first = any(own and int(own[0]) > len(MONTHS) for own in parts)
    month_first = any(own and int(own[1]) > len(MONTHS) for own in parts)
    order = "dmy" if day_first else "mdy"
    # 25-03-04, 25-03-05 could be days of one month, or one day in two years.
    if _span(short, "ymd") < _span(short, order) / 2 - LONGEST_MONTH:
        if math.isinf(_span(short, order)):
            return "ymd", [False] * len(texts)
        return order, list(map(bool, parts))
    if day_first != month_first:
        return order, [False] * len(texts)
    if day_first:
        # The dates contradict one another, and those with the month first are named.
        return order, [bool(own) and int(own[1]) > len(MONTHS) for own in parts]
    return order, [bool(own) and int(own[0]) != int(own[1]) for own in parts]


def _span(texts: Sequence[str], order: str) -> float:
    """The days from the first of these dates to the last; infinite if any is no date in this order."""
    days = [day_number(text, order) for text in texts]
    return math.inf if any(map(math.isnan, days)) else max(days, default=0) - min(days, default=0)


def _bare(text: str) -> str:
    """A date's text without weekdays, small words and stray punctuation."""
    return re.sub(r",?[\s'’\"]+", " ", _FILLER.sub("", text)).strip(" ,.;/_-@[]")


def _year_first(text: str) -> re.Match[str] | None:
    """The match of a date that begins with a year of four digits, or None.

    20250313 has a month in its fifth and sixth digits, where 13032025 has a century.
    """
    found = _YEAR_FIRST.fullmatch(text)
    return None if found and int(found["packed_month"] or 0) > len(MONTHS) else found


def _short_parts(text: str) -> list[str]:
    """The two or three numbers of a date whose order is open, such as 1/2/99; empty for any other text."""
    found = None if _MONTH.search(text) or _year_first(text) else _SHORT.fullmatch(text)
    return list(filter(None, found.groups())) if found else []


def _with_month_name(text: str, month: re.Match[str], order: str) -> float:
    """The number of the day of a date such as 3 March 2025, or NaN."""
    rest = f"{text[: month.start()]} {text[month.end() :]}"
    numbers = re.findall(r"\d+", rest)
    if not 1 <= len(numbers) <= 2 or re.search(r"[^\d ,./-]", rest):
        return math.nan
    if len(numbers) == 2 and (len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4)):
        numbers.reverse()
    day = numbers[0]
    year = numbers[1] if len(numbers) == 2 else None
    return _days(year, str(MONTHS.index(month[1].lower()) + 1), day)


def _days(year: str | None, month: str, day: str) -> float:
    """Days since 1970; NaN if there is no such date."""
    if len(day) > 2 or (year and len(year) not in (1, 2, 4)):
        return math.nan
    number = int(year or _ANY_YEAR)
    if year and len(year) < 4:
        number = _PIVOT_YEAR + (number - _PIVOT_YEAR) % 100
    try:
        return calendar.timegm(datetime.date(number, int(month), int(day)).timetuple()) // 86_400
    except ValueError:
        return math.nan

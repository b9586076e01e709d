"""What the user says about a log and its fit."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from dsr_gym.scenario.file_format import SECONDS_IN_A_DAY
from dsr_gym.support import limits
from dsr_gym.support.errors import ScenarioError, whole_number
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import suggestion
from dsr_logs.wording import column_option

# A column with one of these headers is read without being named.
USUAL_FIELDS = ("arrived", "service", "joined", "finished", "revenue", "queue")
# These can be named in `columns`, or by a keyword of their own.
_KEYWORD_FIELDS = ("date", "finish_date", "case", "duration")
FIELDS = (*USUAL_FIELDS, *_KEYWORD_FIELDS)

Servers = int | Literal["auto"] | None

# The range of a period and of smoothing, in seconds.
_MILLISECOND = 0.001


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keywords of `fit_log`, as they were given. They are checked once, here.

    The last two are for `advise`. With `overtime`, the day stays open until nearly all who came have finished.
    """

    period: float | None = None
    columns: Mapping[str, str] | None = None
    gamma: float | None = None
    join_prob: float | None = None
    service_time: float | None = None
    curves: bool = False
    batches: bool = False
    hours: str | None = None
    smoothing: float | None = None
    name: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | Sequence[str] | None = None
    date: str | None = None
    finish_date: str | None = None
    one_day: bool = False
    duration: str | Sequence[str] | None = None
    duration_unit: str | None = None
    joined_value: str | Sequence[str] | None = None
    case: str | None = None
    servers: int | str | None = None
    skip_bad_rows: bool = False
    busiest: int | None = None
    within: str | None = None
    overtime: bool = False

    def __post_init__(self) -> None:
        self._check_model()
        self._check_columns()

    def _check_model(self) -> None:
        _check_range("period", self.period, _MILLISECOND, SECONDS_IN_A_DAY)
        _check_range("gamma", self.gamma, math.nextafter(1, 2), 1e300, "above 1")
        _check_range("join_prob", self.join_prob, 1e-9, 1)
        _check_range("service_time", self.service_time, _MILLISECOND, 1e9)
        _check_range("smoothing", self.smoothing, _MILLISECOND, SECONDS_IN_A_DAY)
        if self.busiest is not None:
            whole_number(option("busiest"), self.busiest, 1)
        if self.curves and (self.gamma or self.join_prob):
            raise _clash(f"{option('curves')} takes the place of {option('gamma')} and {option('join_prob')}")
        if self.pool_size not in (None, 1) and self.batches:
            raise ScenarioError(
                "a server of a pool serves one customer at a time; "
                f"give {option('servers')} or {option('batches')}, not both"
            )

    def _check_columns(self) -> None:
        for field, header in (self.columns or {}).items():
            if field not in FIELDS:
                raise ScenarioError(f"a log has no field {field!r}; {suggestion(field, FIELDS)}")
            if header != self._headers[field]:
                raise ScenarioError(
                    f"{field} is given twice: as {self._headers[field]!r}, and in columns as {header!r}"
                )
        if self.durations and "finished" in self._headers:
            raise _clash(f"{option('duration')} takes the place of {column_option('finished')}")
        if len(set(self.durations)) < len(self.durations):
            raise ScenarioError(f"{option('duration')} names a column twice")
        if len(set(self.sheets)) < len(self.sheets):
            raise ScenarioError(f"{option('sheet')} names a sheet twice")
        if self.one_day and "date" in self._headers:
            raise _clash(f"{option('one_day')} leaves no use for {option('date')}")

    @property
    def _headers(self) -> dict[str, Any]:
        """The header that was given for each field, in `columns` or by a keyword."""
        by_keyword = {field: getattr(self, field) for field in _KEYWORD_FIELDS if getattr(self, field) is not None}
        return {**(self.columns or {}), **by_keyword}

    @property
    def durations(self) -> tuple[str, ...]:
        """The headers of the columns whose lengths of time add up to a stay."""
        return _texts(self._headers.get("duration"))

    @property
    def duration_fields(self) -> dict[str, str]:
        """The header of each of the fields `duration 1`, `duration 2`, and so on."""
        return {f"duration {number}": header for number, header in enumerate(self.durations, start=1)}

    @property
    def named(self) -> dict[str, str]:
        """The header of every field that must be there."""
        single = {field: header for field, header in self._headers.items() if field != "duration"}
        within = {} if self.within is None else {"within": self.within}
        return {"arrived": "arrived", **single, **self.duration_fields, **within}

    @property
    def sheets(self) -> tuple[str, ...]:
        return _texts(self.sheet)

    @property
    def joined_values(self) -> tuple[str, ...]:
        return _texts(self.joined_value)

    @property
    def pool_size(self) -> Servers:
        """`servers` as a checked number, or "auto"; None if it was not given."""
        if self.servers is None:
            return None
        text = str(self.servers).strip().lower()
        if text == "auto":
            return "auto"
        if re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= limits.MAX_SERVICES:
            return int(text)
        allowed = f"auto or a whole number from 1 to {limits.MAX_SERVICES:,}"
        raise ScenarioError(f"{option('servers')} must be {allowed}, not {self.servers!r}")


def _clash(reason: str) -> ScenarioError:
    return ScenarioError(f"{reason}; give one or the other")


def _texts(given: object) -> tuple[str, ...]:
    """One value or several, as text."""
    if given is None:
        return ()
    return tuple(map(str, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]))


def _check_range(name: str, value: Any, least: float, most: float, words: str | None = None) -> None:
    """Refuse a value that is given and out of range. `words` replace the range in the message."""
    if value is not None and not (isinstance(value, numbers.Real) and least <= float(value) <= most):
        raise ScenarioError(f"{option(name)} must be a number {words or f'from {least:g} to {most:g}'}, not {value!r}")

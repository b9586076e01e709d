"""A log's customers as checked arrays."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Bools, Floats, Ints
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted
from dsr_logs.customers.clues import StatusColumn
from dsr_logs.reading.time_cells.stamps import DAY, HOUR

_ARRAYS = ("service", "arrived", "clock", "joined", "finished", "revenue", "queue")
_LONG_VISIT = 12 * HOUR
# Numbers in names are padded to this many digits for sorting.
_SORTED_DIGITS = 20


@dataclass(frozen=True)
class CustomerLog:
    """One entry per customer, by service and then by arrival. Times are milliseconds; unknown values NaN.

    Attributes:
        service: an index into `names`, or -1 where nothing was recommended.
        clock: the arrival on the local clock.
        unused: the headers of the file's other columns.
        status_column: one of those that seems to say who joined.
        groups: by service, the value of the column within which customers can be moved; empty without such a column.
    """

    names: list[str]
    service: Ints
    arrived: Floats
    clock: Floats
    joined: Bools
    finished: Floats
    revenue: Floats
    queue: Floats
    unused: list[str]
    status_column: StatusColumn | None = None
    groups: dict[str, str] = field(default_factory=dict)

    def rows_of(self, service: int) -> slice:
        return slice(*np.searchsorted(self.service, [service, service + 1]))

    @property
    def has_refusals(self) -> bool:
        """Whether anyone declined a service that was offered."""
        return not self.joined[self.service >= 0].all()

    @property
    def is_undated(self) -> bool:
        """Whether the times have no date. Those of one day of business may pass midnight."""
        return bool(self.clock.max() < 2 * DAY)

    def group_of(self, name: str) -> str:
        """A service's group; empty in a log without groups."""
        return self.groups.get(name, "")

    def only(self, rows: Bools | Ints) -> "CustomerLog":
        """The log of these customers. A service keeps its number, also if it has none left."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _ARRAYS})

    def without_empty_services(self) -> "CustomerLog":
        names = [self.names[number] for number in np.unique(self.service[self.service >= 0])]
        return _renumbered(self, names)


def sorted_names(names: Iterable[str]) -> list[str]:
    """The names as people sort them, with till 2 before till 10."""

    def padded(name: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORTED_DIGITS), name.casefold())

    return sorted(names, key=lambda name: (padded(name), name))


def _renumbered(log: CustomerLog, names: list[str]) -> CustomerLog:
    """The log with its services numbered as in `names`."""
    numbers = np.r_[pd.Index(names).get_indexer(log.names), -1]
    groups = {name: log.groups[name] for name in names if name in log.groups}
    return replace(log, names=names, service=numbers[log.service], groups=groups)


def merged(logs: Sequence[CustomerLog]) -> CustomerLog:
    """One log with the customers of all. Services of the same name are one."""
    names = sorted_names({name for log in logs for name in log.names})
    alike = [_renumbered(log, names) for log in logs]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(log, name) for log in alike]) for name in _ARRAYS}
    groups = {name: group for log in logs for name, group in log.groups.items()}
    return in_order(replace(alike[0], groups=groups, **arrays))


def in_order(log: CustomerLog) -> CustomerLog:
    """The log by service and arrival, in an order that does not depend on the file's."""
    order = np.lexsort((log.queue, log.revenue, log.finished, log.joined, log.arrived, log.service))
    return log.only(order)


def as_visits(events: CustomerLog, case: Ints, notes: list[str]) -> CustomerLog:
    """Merge the rows of one case at one service into one visit, from the first time to the last."""
    rows = pd.DataFrame({name: getattr(events, name) for name in _ARRAYS}).assign(case=case)
    rows["last"] = np.fmax(events.arrived, events.finished)
    groups = rows.sort_values(["arrived", "last", "revenue", "queue"]).groupby(["service", "case"], sort=False)
    visits = groups.agg(
        arrived=("arrived", "first"),
        clock=("clock", "first"),
        joined=("joined", "any"),
        finished=("last", "max"),
        revenue=("revenue", "last"),
        queue=("queue", "first"),
        rows=("arrived", "size"),
        finishes=("finished", "count"),
        prices=("revenue", "nunique"),
    ).reset_index()
    # A lone time is only an arrival.
    visits.loc[((visits["rows"] == 1) & (visits["finishes"] == 0)) | ~visits["joined"], "finished"] = np.nan
    notes.append(f"{counted(len(rows), 'row')} make {counted(len(visits), 'visit')}")
    if repriced := int((visits["prices"] > 1).sum()):
        notes.append(f"rows of one visit differ in price, so the last one counts: {counted(repriced, 'visit')}")
    if long := int((visits["finished"] - visits["arrived"] > _LONG_VISIT).sum()):
        notes.append(
            f"longer than 12 hours, so check that no value of {option('case')} is used again: {counted(long, 'visit')}"
        )
    return replace(events, **{name: visits[name].to_numpy() for name in _ARRAYS})

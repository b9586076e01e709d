"""Where a log does not fit the one day that a scenario models."""

import math
from collections.abc import Sequence

import numpy as np

from dsr_gym.support import limits
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.estimating.arrivals import Day
from dsr_logs.fitting.estimating.capacities import Stays
from dsr_logs.fitting.estimating.notes import Notes
from dsr_logs.fitting.estimating.suspects import Suspects
from dsr_logs.reading.time_cells.stamps import DAY, MINUTE, SECOND
from dsr_logs.wording import clock_time, listed, time_span

_LONGEST_OVERTIME = DAY // 2
# A stay is named if it is this many times as long as nine in ten are.
_LONG_STAY = 20
_USUAL_STAY_QUANTILE = 0.9
_FEWEST_STAYS = 20
# A day has a gap if it misses this share of the other days' customers, and chance would seldom give any day one.
_LONG_GAP = 0.25
_GAP_SIGNIFICANCE = 0.02
# A day is long enough if this share of its customers finish in it.
_NEARLY_ALL = 0.99
# Late finishes, and stays that outlast the day, get a note if they exceed this share.
_NOTABLE_SHARE = 0.05


def _dates(clock: Floats) -> str:
    return listed(np.unique(clock.astype("datetime64[ms]").astype("datetime64[D]")).astype(str).tolist())


def notes_on_days(day: Day, log: CustomerLog) -> list[str]:
    """The notes on rows that are left out, on one very long stay, and on days that cover only part of the hours."""
    notes = []
    clock = log.clock
    if outside := int((~day.inside & ~day.stray).sum()):
        notes.append(f"outside {day.hours}, so left out: {counted(outside, 'row')}")
    if len(strays := clock[day.stray]):
        quiet_days = counted(len(np.unique(day.number[day.stray])), "quiet day")
        notes.append(f"left out {quiet_days}, nearly empty: {counted(len(strays), 'row')} ({_dates(strays)})")
    lengths = np.nan_to_num(log.finished - log.arrived)
    if _has_outlier(lengths):
        longest = lengths.argmax()
        notes.append(
            f"one long stay lasts {time_span(lengths[longest] / SECOND)}, from {clock_time(clock[longest])} on "
            f"{_dates(clock[[longest]])} at {log.names[log.service[longest]]!r}; "
            + ("it counts in the speed, so check its finish" if day.inside[longest] else "its row is left out")
        )
    if len(partial := _rows_before_gaps(day)):
        notes.append(
            f"days that cover only part of {day.hours}: {len(partial):,} ({_dates(clock[partial])}). Their other hours "
            "count as empty, so if nobody was watching then, the arrivals are too low; fit days with like hours on "
            f"their own, or choose the hours that all have with {option('hours')}, which leaves out all other rows"
        )
    return notes


def _has_outlier(lengths: Floats) -> bool:
    """Whether the longest stay is far longer than usual, where there are enough to tell."""
    if np.count_nonzero(lengths) < _FEWEST_STAYS:
        return False
    return bool(lengths.max() > _LONG_STAY * np.quantile(lengths[lengths > 0], _USUAL_STAY_QUANTILE))


def _rows_before_gaps(day: Day) -> Ints:
    """A row of each day that has nobody in a stretch in which the other days have a good share of their customers."""
    rows = np.flatnonzero(day.inside)
    rows = rows[np.argsort(day.since[rows], kind="stable")]
    # Each day's rows together, as their ranks among all by the time of day.
    days = day.pooled_number[rows]
    ranks = np.argsort(days, kind="stable")
    _, firsts, sizes = np.unique(days[ranks], return_index=True, return_counts=True)
    if len(sizes) < 2:
        return rows[:0]
    following = np.roll(ranks, -1)
    following[firsts + sizes - 1] = ranks[firsts] + len(rows)
    missed = np.maximum.reduceat(following - ranks - 1, firsts) / (len(rows) - sizes + 0.5)
    # The chance that a day like the others leaves such a gap anywhere.
    chance = sizes * (1 - missed) ** (sizes - 1)
    return rows[ranks[firsts[(missed > _LONG_GAP) & (chance * len(sizes) < _GAP_SIGNIFICANCE)]]]


def _finishes(stays: Sequence[Stays]) -> tuple[Floats, Floats]:
    """The time from their day's opening to their finish, and the stay, of the customers who count."""
    chosen = [own.served & own.inside for own in stays]
    since = np.concatenate([own.since[rows] for own, rows in zip(stays, chosen, strict=True)])
    lengths = np.concatenate([(own.end - own.start)[rows] for own, rows in zip(stays, chosen, strict=True)])
    return since + lengths, lengths


def horizon_with_overtime(day: Day, stays: Sequence[Stays]) -> int:
    """The horizon that runs past the day's last arrival, until 99 in 100 of those still there have finished."""
    if not stays:
        return day.horizon
    finishes, _ = _finishes(stays)
    past = finishes - day.horizon * day.period
    past = past[(past > 0) & (past <= _LONGEST_OVERTIME)]
    overtime = math.ceil(np.quantile(past, _NEARLY_ALL, method="higher") / day.period) if len(past) else 0
    return min(day.horizon + overtime, limits.MAX_HORIZON)


def note_late_finishes(day: Day, horizon: int, stays: Sequence[Stays], notes: Notes, suspects: Suspects) -> None:
    """Record in `suspects` how many stays pass the day's end, and add a caution if many do."""
    if not any((own.served & own.inside).any() for own in stays):
        return
    finishes, lengths = _finishes(stays)
    length = horizon * day.period
    suspects.late = float(np.mean(finishes > length))
    suspects.outlasting = float(np.mean(lengths > length))
    if len(lengths) >= _FEWEST_STAYS and lengths.any():
        suspects.longest_few = float(np.sort(lengths)[-math.ceil(len(lengths) / 100) :].sum() / lengths.sum())
    closes = math.ceil((day.opens + np.quantile(finishes, _NEARLY_ALL, method="higher")) / MINUTE) * MINUTE
    if closes - day.opens < DAY:
        suspects.longer_hours = f"{clock_time(day.opens)}-{clock_time(closes)}"
    if suspects.outlasting > _NOTABLE_SHARE:
        notes.caution(
            f"stays outlast the day: {suspects.outlasting:.0%} are longer than its {time_span(length / SECOND)}, "
            f"and the mean is {time_span(lengths.mean() / SECOND)}. An episode starts empty, and pays only for those "
            "served by its end, so the scenario serves fewer than the business did"
        )
    elif suspects.late > max(_NOTABLE_SHARE, 2 / len(lengths)):
        late = f"{suspects.late:.0%} of customers finish after the day's end, when the scenario pays nothing"
        hours = suspects.longer_hours
        notes.advise(lambda: f"{late}; to count them, give {option('hours', hours)}" if hours else late)

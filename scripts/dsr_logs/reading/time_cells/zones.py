"""From times as they are written to instants, and to the local clock."""

import zoneinfo
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Floats
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_logs.reading.sheet import Sheet
from dsr_logs.reading.time_cells.stamps import DAY, HOUR, Stamps

# Before 1678 and after 2261, pandas knows no zone's rules.
_FURTHEST_DAY = 106_000
_WINTER_AND_SUMMER = (datetime(2020, 1, 1), datetime(2020, 7, 1))


def place_in_time(
    sheet: Sheet, stamps: Mapping[str, Stamps], zone: str | None, notes: list[str]
) -> tuple[dict[str, Floats], Floats]:
    """Each field's instants, NaN where unknown; and the first field's times on the local clock."""
    written = {field: own.midnight + own.clock for field, own in stamps.items()}
    first = next(iter(stamps))
    names = list(dict.fromkeys(name for own in stamps.values() for name in pd.unique(own.zone) if name))
    if zone is not None:
        place = _time_zone(zone)
        instants = {}
        own_names = {"", *map(place.tzname, _WINTER_AND_SUMMER)}
        for field, own in stamps.items():
            if len(names) > 1 and own_names & set(names):
                foreign = ~pd.Series(own.zone).isin(own_names)
                sheet.refuse_file(field, foreign, f"is in another zone than {zone}; write offsets, such as -08:00")
            sheet.reject_rows(field, abs(written[field]) > _FURTHEST_DAY * DAY, "is in a year that has no time zones")
            local = _as_times(written[field]).tz_localize(place, np.ones(len(own.clock), bool), "shift_forward")
            unmarked = _milliseconds(local.tz_convert(None))
            instants[field] = np.where(np.isnan(own.offset), unmarked, written[field] - own.offset)
        return instants, local_clock(instants[first], zone)

    for field, own in stamps.items() if names else ():
        second = (own.zone != "") & (own.zone != names[0])
        sheet.refuse_file(field, second, f"names a second time zone; name the local one with {option('timezone')}")
    if all(np.isnan(own.offset).all() for own in stamps.values()):
        return written, written[first]
    for field, own in stamps.items():
        bare = own.timed & np.isnan(own.offset)
        sheet.refuse_file(
            field, bare, f"has no time zone, and other times do; name the local one with {option('timezone')}"
        )
    instants = {field: written[field] - own.offset for field, own in stamps.items()}
    offsets, counts = np.unique(stamps[first].offset, return_counts=True)
    commonest = offsets[counts.argmax()]
    if len(offsets) > 1:
        hours = commonest / HOUR
        notes.append(
            f"the times have several offsets; the day is that of UTC{hours:+g}, unless you give {option('timezone')}"
        )
    return instants, instants[first] + commonest


def local_clock(instants: Floats, zone: str) -> Floats:
    """These instants as the clock of a zone shows them, in milliseconds."""
    return _milliseconds(_as_times(instants).tz_localize("UTC").tz_convert(_time_zone(zone)).tz_localize(None))


def _time_zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ScenarioError(f"unknown time zone {name!r}; give one such as Europe/Paris or UTC") from None


def _as_times(milliseconds: Floats) -> pd.DatetimeIndex:
    """Milliseconds from 1970 as times of pandas.

    They go through NumPy: with a NaN among them, `to_datetime` of pandas 2.2 now and then reports an overflow.
    """
    return pd.DatetimeIndex(milliseconds.astype("datetime64[ms]"))


def _milliseconds(times: Any) -> Floats:
    return np.round(np.array((times - pd.Timestamp(0)) / pd.Timedelta(milliseconds=1), dtype=float))

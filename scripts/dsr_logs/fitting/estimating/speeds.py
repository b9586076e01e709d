"""How fast each service is: as one capacity, or as a pool of servers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsr_gym.support.arrays import Floats
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.estimating.capacities import BusyPeriods, Stays
from dsr_logs.fitting.estimating.estimates import Estimate
from dsr_logs.fitting.estimating.notes import Notes
from dsr_logs.fitting.estimating.pools import estimate_servers, rate_per_server
from dsr_logs.fitting.estimating.suspects import Suspects
from dsr_logs.options import FitOptions, Servers
from dsr_logs.reading.time_cells.stamps import SECOND
from dsr_logs.wording import column_option

# A service seems to serve in batches if, in the periods in which any finish, more than this many do on average.
_LEAST_BATCH = 1.5


class Speed(NamedTuple):
    """The ξ of each of the `servers`; and the capacity's whole `pmf`, where that was fitted."""

    rate: Estimate
    servers: int = 1
    pmf: Floats | None = None


def fit_speeds(
    log: CustomerLog, stays: Sequence[Stays], period: float, options: FitOptions, notes: Notes, suspects: Suspects
) -> list[Speed]:
    """Each service's speed, measured or assumed. `period` is in milliseconds."""
    pool_size = options.pool_size
    service_time = options.service_time
    if not stays and (service_time is None or pool_size == "auto"):
        raise ScenarioError(
            "no customer has a finish, so the log cannot tell how fast services are; name the column with "
            f"{column_option('finished')} or {option('duration')}, "
            f"or join the rows of a visit with {option('case')}; or else give {option('service_time')}"
            + (f" and a number for {option('servers')}" if pool_size == "auto" else "")
        )
    _note_missing_finishes(log, stays, notes, suspects)
    counts = [pool_size if isinstance(pool_size, int) else 1] * len(log.names)
    if stays and not options.batches:
        counts = _count_servers(stays, period, pool_size, notes, suspects)
    suspects.pooled = max(counts) > 1
    suspects.assumed_speed = service_time is not None
    if service_time is None:
        return _measure_speeds(stays, counts, options.batches, notes, suspects)
    notes.cautions.append(f"the speed of every service is assumed: {service_time:g} s a customer")
    return [_assume_speed(period / SECOND, service_time, count) for count in counts]


def _note_missing_finishes(log: CustomerLog, stays: Sequence[Stays], notes: Notes, suspects: Suspects) -> None:
    if untimed := sum(own.untimed for own in stays):
        notes.add(f"no finish though later ones have one, so left out of the queues: {counted(untimed, 'customer')}")
    if waiting := sum(int((~own.served).sum()) for own in stays):
        notes.add(f"no finish, so taken to have waited until closing: {counted(waiting, 'customer')}")
    if untimed + waiting and log.status_column:
        notes.add(f"those without a finish may not have joined: {log.status_column}")
    suspects.untimed = untimed / max(int(log.joined.sum()), 1)


def _assume_speed(period: float, service_time: float, servers: int) -> Speed:
    """The speed of servers that take `service_time` for a customer. Both times are in seconds."""
    if period > service_time:
        raise ScenarioError(
            f"a period is longer than the service time; use {option('period', float(service_time))} or less"
        )
    return Speed(rate=Estimate(period / service_time), servers=servers)


def _count_servers(
    stays: Sequence[Stays], period: float, given: Servers, notes: Notes, suspects: Suspects
) -> list[int]:
    """Each service's number of servers. Without a wish for pools, a note only says where they show."""
    sizes = [estimate_servers(own, period) for own in stays]
    if given == "auto":
        notes.about(
            "nobody had to wait here, so there may be more servers than were seen at work",
            [size.all_at_once for size in sizes],
        )
        return [size.servers for size in sizes]
    parallel = [size.is_clearly_parallel and size.servers > (given or 1) for size in sizes]
    suspects.parallel = any(parallel)
    if given is None:
        advice = f"so try {option('servers', 'auto')}"
        notes.about(f"completions rise with the number present, as when servers work in parallel, {advice}", parallel)
    return [given or 1] * len(stays)


def _measure_speeds(
    stays: Sequence[Stays], servers: Sequence[int], batches: bool, notes: Notes, suspects: Suspects
) -> list[Speed]:
    """Each service's measured speed. One that served nobody gets that of all together."""
    busy = [BusyPeriods.of(own) for own in stays]
    speeds = [measure_speed(*service, batches) for service in zip(stays, busy, servers, strict=True)]
    grouped = [
        speed and speed.pmf is None and speed.servers == 1 and own.completed.sum() > _LEAST_BATCH * len(own.completed)
        for speed, own in zip(speeds, busy, strict=True)
    ]
    suspects.batched = any(grouped)
    notes.about("nobody was served here, so the rate is that of all services together", [not s for s in speeds])
    notes.about(
        f"customers often finish in one period here, so consider {option('batches', True)} or a shorter period", grouped
    )
    capped = [speed and speed.servers > 1 and speed.rate.value == 1 for speed in speeds]
    notes.about("the servers here are quicker than one customer a period, and are fitted as that", capped, caution=True)
    if all(speeds):
        return [speed for speed in speeds if speed]
    completed = [int(own.served.sum()) for own in stays]
    server_periods = [
        count / speed.rate.value if speed and speed.servers > 1 else own.periods
        for count, speed, own in zip(completed, speeds, busy, strict=True)
    ]
    overall = Estimate(min(sum(completed) / sum(server_periods), 1.0))
    return [speed or Speed(rate=overall, servers=count) for speed, count in zip(speeds, servers, strict=True)]


def measure_speed(stays: Stays, busy: BusyPeriods, servers: int, batches: bool) -> Speed | None:
    """One service's speed; None where nobody was served."""
    if not len(busy.completed):
        return None
    if servers > 1:
        value, stderr = rate_per_server(stays, servers)
        return Speed(rate=Estimate(min(value, 1.0), stderr), servers=servers)
    rate = Estimate(*busy.rate())
    if not batches and rate.value <= 1:
        return Speed(rate)
    pmf, stderr = busy.pmf()
    return Speed(rate=Estimate(float(pmf @ np.arange(len(pmf))), stderr), pmf=pmf)

"""The tables that `dsr fit` prints."""

import math

from dsr_bench.reports.formats import TextTable
from dsr_gym.support.wording import abridged, printable
from dsr_logs import Fit, FitCheck
from dsr_logs.wording import clock_time

_MAX_SERVICE_COUNT = 30
_MAX_JOIN_PROBABILITY_COUNT = 12
_MAX_DECIMALS = 9
# The table of arrivals wraps into at most this many pairs of columns.
_MAX_COLUMN_PAIRS = 3


def _format_estimate(estimate: tuple[float, float]) -> str:
    """Format a (value, standard error) pair to the second significant digit of the standard error."""
    value, stderr = estimate
    if math.isnan(stderr):
        return f"{value:.6g}"
    decimals = min(max(1 - math.floor(math.log10(stderr)), 0), _MAX_DECIMALS) if stderr else 2
    return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"


def build_arrivals_table(fit: Fit) -> TextTable:
    cells = [
        [
            clock_time(1000 * (fit.opens + period * fit.period)),
            _format_estimate((fit.scenario.arrival_prob[period], fit.arrival_stderr[period])),
        ]
        for period in range(0, fit.scenario.horizon, fit.band)
    ]
    row_count = math.ceil(len(cells) / _MAX_COLUMN_PAIRS)
    pair_count = math.ceil(len(cells) / row_count)
    cells += [["", ""]] * (pair_count * row_count - len(cells))
    rows = [[text for pair in cells[row::row_count] for text in pair] for row in range(row_count)]
    title = "Arrivals per period, ± standard error"
    return TextTable(title=title, header=["from", "arrivals"] * pair_count, align="rr" * pair_count, rows=rows)


def build_services_table(fit: Fit) -> TextTable:
    busiest = {service.name for service in sorted(fit.services, key=lambda service: -service.rows)[:_MAX_SERVICE_COUNT]}
    services = [service for service in fit.services if service.name in busiest]
    has_servers = any(service.servers > 1 for service in services)
    rows = [
        [
            printable(service.name),
            f"{service.rows:,}",
            _format_estimate(service.revenue),
            *([f"{service.servers:,}"] if has_servers else []),
            _format_estimate(service.rate),
            abridged([_format_estimate(estimate) for estimate in service.joining], _MAX_JOIN_PROBABILITY_COUNT),
        ]
        for service in services
    ]
    header = [
        "service",
        "rows",
        "revenue",
        *(["servers", "each serves per period"] if has_servers else ["served per period"]),
        "joining an empty queue" if fit.gamma else "joining with 0, 1, … ahead",
    ]
    align = "lrrrrl" if has_servers else "lrrrl"
    notes = [f"gamma: {_format_estimate(fit.gamma)}"] if fit.gamma else []
    if len(services) < len(fit.services):
        notes.append(f"These are the {len(services)} busiest of {len(fit.services):,} services; the file has them all.")
    return TextTable(title="Services, ± standard error", header=header, align=align, rows=rows, notes=notes)


def build_check_table(check: FitCheck) -> TextTable:
    rows = []
    for name, metric in check.figures.items():
        is_finite = math.isfinite(metric.difference)
        difference_cells = (
            [f"{metric.difference:+z.0%}", f"±{2 * metric.noise / metric.logged:.0%}"] if is_finite else ["", ""]
        )
        values = [check.spell(name, value) for value in (metric.logged, metric.simulated)]
        rows.append([name, *values, *difference_cells, "<- differs" if metric.differs else ""])
    title = f"Check: the log beside {check.days:,} simulated days, routed as the log was"
    header = ["", "log", "scenario", "difference", "chance variation", ""]
    return TextTable(title=title, header=header, align="lrrrrl", rows=rows)

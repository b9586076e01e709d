"""`fit_log`: from a log's file to its fit."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from dsr_gym.support.errors import InputWarning, ScenarioError
from dsr_gym.support.safe_writing import PathLike
from dsr_logs.customers.log_file import read_log
from dsr_logs.fitting.fit import Fit
from dsr_logs.fitting.procedure import fit_customers
from dsr_logs.options import FitOptions
from dsr_logs.reading.archives import plain_stem


def fit_log(
    log: PathLike,
    period: float | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    gamma: float | None = None,
    join_prob: float | None = None,
    service_time: float | None = None,
    curves: bool = False,
    batches: bool = False,
    hours: str | None = None,
    smoothing: float | None = None,
    name: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | Sequence[str] | None = None,
    date: str | None = None,
    finish_date: str | None = None,
    one_day: bool = False,
    duration: str | Sequence[str] | None = None,
    duration_unit: str | None = None,
    joined_value: str | Sequence[str] | None = None,
    case: str | None = None,
    servers: int | str | None = None,
    skip_bad_rows: bool = False,
    busiest: int | None = None,
) -> Fit:
    """Estimate a scenario of one day from a log of customers, and check it. Each note is also a warning.

    Args:
        log: the path of a CSV, TSV or xlsx file with a row for each customer. It may be compressed.
        period: the length of a period in seconds; by default short enough for at most one arrival on average.
        columns: the file's header for any of `arrived`, `service`, `joined`, `finished`, `revenue`, `queue`.
        gamma, join_prob, service_time: assume γ, every p, or the mean seconds of every service.
        curves: fit a curve that never rises to each service, instead of p and γ.
        batches: fit each capacity's distribution, instead of ξ alone.
        hours: the day to model, as `"07:00-23:30"`; by default from the first arrival to the last.
        smoothing: the seconds over which λ is constant.
        name: the name of the scenario; by default that of the file.
        time_unit, date_order, timezone, decimal, encoding: settle what the file leaves open.
        sheet: the sheet of a workbook. Several sheets are read as one log.
        date, finish_date: the columns with the day of arrivals, or of finishes, that are times of day alone.
        one_day: such arrivals are all of one day, whatever other columns say.
        duration: the column with the length of the stay, in place of `finished`; several add up.
        duration_unit: the unit of those columns; by default that in a header such as `wait_seconds`, or `time_unit`.
        joined_value: the values of `joined` that mean joined; all others mean not.
        case: the column whose rows with one value and one service are one visit, from the first time to the last.
        servers: fit each service as a pool of this many identical ones; `"auto"` estimates how many.
        skip_bad_rows: leave out rows that cannot be read, and count them in a note.
        busiest: keep only this many services, those with the most rows.

    Example:
        >>> fit = fit_log("log.csv", period=60)
        >>> fit.scenario.service_names
        ('bar', 'grill')
        >>> fit.scenario.save("mine.json")
    """
    keywords = dict(locals())
    path = Path(keywords.pop("log"))
    options = FitOptions(**keywords)
    with reading(path) as notes:
        fit = fit_customers(read_log(path, options, notes), options, name or plain_stem(path), notes).fit
    warn_of(fit.notes)
    return fit


@contextmanager
def reading(path: Path) -> Iterator[list[str]]:
    """Yield a list for what is assumed about the file. After an error it is shown, as it may be the cause."""
    notes: list[str] = []
    try:
        yield notes
    except ScenarioError as error:
        warn_of(notes)
        raise ScenarioError(f"{path}: {error}") from None


def warn_of(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)

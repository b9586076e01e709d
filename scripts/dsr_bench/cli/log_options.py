"""The options with which `dsr fit` and `dsr advise` read a log and fit a model to it."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from dsr_bench.cli.options import GAMMA_HELP, READING, Decimal, Encoding, OptionGroup, ScenarioName

_COLUMNS = OptionGroup("Columns with other headers or values")
_TIMES = OptionGroup("Dates and times")
_MODEL = OptionGroup("The model")

_LOG_HELP = (
    "A CSV, TSV or xlsx file with one row for each customer. The columns arrived, service, joined, finished, revenue "
    "and queue are found by their headers, and only the first is required."
)
_JOINED_VALUE_HELP = (
    "A value that means yes in the column joined; all others mean no. Repeat the option to give several."
)
_CASE_HELP = (
    "The column that identifies a case, in a log with one row for each event. Rows with the same case and the same "
    "service are one visit."
)
_DATE_HELP = "The column with the day, for arrivals that are only times of day."
_FINISH_DATE_HELP = "The column with the day of the finish. By default a finish is within 24 hours of its arrival."
_DURATION_HELP = "The column with the length of the stay, in place of a finish. If you name several, they are added."
_DURATION_UNIT_HELP = (
    "The unit of the lengths of stay: milliseconds, seconds, minutes, hours or days. The default is the unit in their "
    "header, or else --time-unit."
)
_TIME_UNIT_HELP = (
    "How to read times that are numbers: as milliseconds, seconds, minutes, hours or days, or as hhmm or hhmmss."
)
_SHEET_HELP = "The workbook's sheet to read. Repeat the option to read several as one log."
_SKIP_HELP = "Skip rows that cannot be parsed, and count them in a note."
_BUSIEST_HELP = "The number of services to keep, those with the most rows."
_PERIOD_HELP = "The length of one step of the model. By default it is short enough for at most one arrival on average."
_HOURS_HELP = "The hours of the day to model. By default they run from the first arrival to the last."
_SERVERS_HELP = (
    "The number of identical servers in each service, which is then fitted as a pool. With auto, it is estimated."
)
_JOIN_PROB_HELP = "The probability of joining an empty queue, to assume instead of estimating it."
_SERVICE_TIME_HELP = "The mean service time, to assume instead of estimating it."
_CURVES_HELP = "Fit each service's join probability at each queue length, instead of one gamma for all."
_BATCHES_HELP = "Fit the distribution of the number of customers that a service can finish in one period."
_SMOOTHING_HELP = "The length of the intervals with a constant arrival rate. By default it depends on the log's size."


def _declare_log_options(
    *,
    log: Annotated[Path, typer.Argument(help=_LOG_HELP, metavar="LOG")],
    arrived: Annotated[str | None, _COLUMNS.create_option("COLUMN", "The column with the time of arrival.")] = None,
    service: Annotated[str | None, _COLUMNS.create_option("COLUMN", "The column with the service offered.")] = None,
    joined: Annotated[
        str | None, _COLUMNS.create_option("COLUMN", "The column that says if the customer joined.")
    ] = None,
    joined_value: Annotated[list[str] | None, _COLUMNS.create_option("TEXT", _JOINED_VALUE_HELP)] = None,
    finished: Annotated[
        str | None, _COLUMNS.create_option("COLUMN", "The column with the time that service ended.")
    ] = None,
    revenue: Annotated[str | None, _COLUMNS.create_option("COLUMN", "The column with the price.")] = None,
    queue: Annotated[str | None, _COLUMNS.create_option("COLUMN", "The column with the observed queue length.")] = None,
    date: Annotated[str | None, _TIMES.create_option("COLUMN", _DATE_HELP)] = None,
    finish_date: Annotated[str | None, _TIMES.create_option("COLUMN", _FINISH_DATE_HELP)] = None,
    one_day: Annotated[bool, _TIMES.create_flag("--one-day", "Put all times without a date on the same day.")] = False,
    duration: Annotated[list[str] | None, _TIMES.create_option("COLUMN", _DURATION_HELP)] = None,
    duration_unit: Annotated[str | None, _TIMES.create_option("UNIT", _DURATION_UNIT_HELP)] = None,
    time_unit: Annotated[str | None, _TIMES.create_option("UNIT", _TIME_UNIT_HELP)] = None,
    date_order: Annotated[str | None, _TIMES.create_option("dmy|mdy|ymd", "How to read dates such as 1/2/99.")] = None,
    timezone: Annotated[str | None, _TIMES.create_option("ZONE", "The local time zone, such as Europe/Paris.")] = None,
    case: Annotated[str | None, READING.create_option("COLUMN", _CASE_HELP)] = None,
    sheet: Annotated[list[str] | None, READING.create_option("NAME", _SHEET_HELP)] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    skip_bad_rows: Annotated[bool, READING.create_flag("--skip-bad-rows", _SKIP_HELP)] = False,
    busiest: Annotated[int | None, READING.create_option("N", _BUSIEST_HELP)] = None,
    period: Annotated[float | None, _MODEL.create_option("SECONDS", _PERIOD_HELP)] = None,
    hours: Annotated[str | None, _MODEL.create_option("HH:MM-HH:MM", _HOURS_HELP)] = None,
    servers: Annotated[str | None, _MODEL.create_option("auto|N", _SERVERS_HELP)] = None,
    gamma: Annotated[float | None, _MODEL.create_option("X", f"{GAMMA_HELP} By default it is estimated.")] = None,
    join_prob: Annotated[float | None, _MODEL.create_option("P", _JOIN_PROB_HELP)] = None,
    service_time: Annotated[float | None, _MODEL.create_option("SECONDS", _SERVICE_TIME_HELP)] = None,
    curves: Annotated[bool, _MODEL.create_flag("--curves", _CURVES_HELP)] = False,
    batches: Annotated[bool, _MODEL.create_flag("--batches", _BATCHES_HELP)] = False,
    smoothing: Annotated[float | None, _MODEL.create_option("SECONDS", _SMOOTHING_HELP)] = None,
    name: ScenarioName = None,
) -> None:
    """Declare the shared options. Only the signature is used."""


def add_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `**options` with the shared options, in the signature that Typer reads."""
    log, *shared_parameters = inspect.signature(_declare_log_options).parameters.values()
    *own_parameters, _ = inspect.signature(command).parameters.values()
    parameters = [log, *own_parameters, *shared_parameters]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def build_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Convert `options` to the keyword arguments of `fit_log`, which takes the standard columns in `columns`."""
    from dsr_logs.options import USUAL_FIELDS

    columns = {field: options[field] for field in USUAL_FIELDS if options[field] is not None}
    return {name: value for name, value in options.items() if name not in USUAL_FIELDS} | {"columns": columns}

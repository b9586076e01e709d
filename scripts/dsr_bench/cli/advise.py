"""`dsr advise`."""

import inspect
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dsr_bench.cli.log_options import add_log_options, build_keywords
from dsr_bench.cli.options import OUTPUT, OptionGroup, capture_warnings

_MAX_ASSUMPTION_COUNT = 2
_MAX_RULE_ROW_COUNT = 25

_BUSINESS = OptionGroup("What your business can do")
_WITHIN_HELP = (
    "A column, such as a site, that limits where a customer can be sent: only to services with the same value in it."
)
_FOLLOW_HELP = (
    "The share of customers, from 0 to 1, who follow the recommendation. The others go where they did before."
)
_SAME_PRICE_HELP = "Take the price as the customer's own, so that no service is more expensive than another."


@add_log_options
def advise(
    *,
    out: Annotated[Path, OUTPUT.create_option("DIR", "The directory for the report, the rule and the scenario.")],
    within: Annotated[str | None, _BUSINESS.create_option("COLUMN", _WITHIN_HELP)] = None,
    follow: Annotated[float, _BUSINESS.create_option("SHARE", _FOLLOW_HELP)] = 1.0,
    same_price: Annotated[bool, _BUSINESS.create_flag("--same-price", _SAME_PRICE_HELP)] = False,
    **options: Any,
) -> None:
    """Get a rule, and its expected gain, from a log of customers.

    This is for a business that can send each customer to any of several separate queues, and has never been tried in a
    real one. The rule says which service to recommend. Its gain is measured on days of the log that were not used to
    plan it. Start without further options: if the log needs any, the command says which.

    \b
    Example:
      dsr advise orders.csv --out advice
    """
    import dsr_logs
    from dsr_bench.cli import terminal
    from dsr_bench.reports.advice import (
        ADVICE_FILES,
        build_conclusion,
        build_rule_table,
        list_assumptions,
        write_advice,
    )
    from dsr_bench.reports.manifest import check_replaceable
    from dsr_gym.support.wording import printable
    from dsr_logs.advice.screening.missing import MissingOptions

    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must name a directory, and {out} is a file")
    check_replaceable(out, ADVICE_FILES)
    keywords = build_keywords(options) | {"within": within, "follow": follow, "same_price": same_price}
    try:
        with capture_warnings(), terminal.show_progress("planning and measuring") as progress:
            advice = dsr_logs.advise(**keywords, progress=progress)
    except MissingOptions as error:
        command = _format_command(keywords | error.keywords | {"out": out})
        lines = [f"error: {error.lines[0]}", *error.lines[1:], "Then run:", f"  {command}"]
        print("\n".join(map(printable, lines)), file=sys.stderr)
        raise typer.Exit(2) from None
    write_advice(advice, out)
    terminal.print_line(" ".join(build_conclusion(advice)))
    if advice.gain:
        assumptions = list_assumptions(advice)[:_MAX_ASSUMPTION_COUNT]
        terminal.print_line(" ".join(["This assumes the following.", *assumptions]))
    terminal.print_line()
    if advice.suitable:
        terminal.print_table(build_rule_table(advice, max_row_count=_MAX_RULE_ROW_COUNT))
    notes = (*advice.choices, *advice.notes) if advice.suitable else advice.notes
    for note in notes:
        terminal.print_line(f"note: {note}")
    terminal.print_line(f"Wrote {', '.join(ADVICE_FILES)} to {out}. Open {out / 'advice.html'} first.")


def _format_command(keywords: dict[str, Any]) -> str:
    """Return the command line for `keywords`, omitting those that have their default value."""
    from dsr_logs.advice.screening.missing import Placeholder

    def quote_value(value: object) -> str:
        return value if isinstance(value, Placeholder) else shlex.quote(str(value))

    arguments = ["dsr", "advise", quote_value(keywords.pop("log"))]
    defaults = inspect.signature(advise).parameters
    for name, value in (keywords.pop("columns") | keywords).items():
        if isinstance(name, Placeholder):
            arguments += [name, value]
        elif value != defaults[name].default:
            flag = f"--{name.replace('_', '-')}"
            values = value if isinstance(value, list) else [value]
            for item in values:
                arguments += [flag] if item is True else [flag, quote_value(item)]
    return " ".join(arguments)

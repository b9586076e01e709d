"""The output of `dsr advise`, which is worded for a manager, in money and minutes."""

import base64
from pathlib import Path

from dsr_bench.reports.fit import build_check_table
from dsr_bench.reports.formats import TextTable
from dsr_bench.reports.html_page import load_template
from dsr_bench.reports.manifest import write_files
from dsr_gym.support.wording import counted, printable
from dsr_logs import Advice, Findings, Gain
from dsr_logs.advice.findings import NEGLIGIBLE, Interval
from dsr_logs.advice.planning import NO_LIMIT
from dsr_logs.fitting.checking.pictures import as_png, draw_check
from dsr_logs.rules.rule_file import rule_as_csv, spell_time
from dsr_logs.wording import time_span

ADVICE_FILES = ("advice.html", "advice.json", "scenario.json", "rule.csv")
_MAX_LISTED_SERVICES = 8
# A change in service time is reported if it exceeds this fraction of the mean stay.
_MIN_SERVICE_TIME_CHANGE = 0.03


def _format_amount(value: float) -> str:
    """Format `value` with two decimals below 10, one below 100, and otherwise none."""
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _format_minutes(seconds: float) -> str:
    return f"{seconds / 60:,.1f} minutes" if seconds >= 60 else f"{max(seconds, 0) / 60:.2f} minutes"


def _format_daily_amount(advice: Findings, share: float) -> str:
    """Format `share` of a day's revenue as a signed amount."""
    return f"{'+' if share >= 0 else '-'}{_format_amount(abs(share) * advice.revenue)}"


def _get_unit(advice: Findings) -> str:
    return "revenue" if advice.has_prices else "customers served"


def build_conclusion(advice: Findings) -> list[str]:
    """Build the first paragraph's sentences, starting with the condition and the better supported result."""
    if not advice.suitable:
        return ["We promise no gain from this log, and recommend no rule.", printable(advice.reason)]
    if advice.gain is None:
        return ["This log cannot tell what a rule would gain.", printable(advice.reason), *_describe_doubts(advice)]
    sentences = [_describe_revenue_change(advice, advice.gain), _describe_queueing_change(advice)]
    first, second = sentences[::-1] if advice.gain.assumed and advice.queueing_with_rule else sentences
    return [f"{_describe_condition(advice)}, {first}", second[0].upper() + second[1:], *_describe_doubts(advice)]


def _describe_doubts(advice: Findings) -> list[str]:
    sentence = (
        f"The log cannot show whether {' or whether '.join(advice.doubts)}, so check that yourself: a rule helps only "
        "if each service has a queue of its own, and a customer visits just one of them."
    )
    return [sentence] if advice.doubts else []


def _describe_condition(advice: Findings) -> str:
    names = list(map(printable, advice.services))
    if len(names) > _MAX_LISTED_SERVICES:
        names[_MAX_LISTED_SERVICES - 1 :] = [f"{len(names) - _MAX_LISTED_SERVICES + 1:,} other services"]
    condition = f"If a customer can be sent to any of {', '.join(names[:-1])} and {names[-1]}"
    if advice.within:
        condition += f" that has the same {printable(repr(advice.within))}"
    return f"{condition}, and {advice.follow:.0%} follow the recommendation" if advice.follow < 1 else condition


def _describe_revenue_change(advice: Findings, gain: Gain) -> str:
    subject = "revenue" if advice.has_prices else "the number of customers served"
    subject += f", now {_format_amount(advice.revenue)} a day,"
    interval = f"{_format_daily_amount(advice, gain.low)} to {_format_daily_amount(advice, gain.high)}"
    interval += f", or {gain.low:+.1%} to {gain.high:+.1%}"
    if gain.assumed:
        interval += "; that range rests on assumed demand, because nobody declines in the log"
    change = f"with the rule, {subject} would change by {interval}"
    if gain.low <= 0 and gain.high <= NEGLIGIBLE:
        conclusion = "no gain, but a loss, so do not use the rule" if gain.high < 0 else "no gain worth having"
        return f"the log shows {conclusion}: {change}."
    if gain.low <= 0 and advice.days_to_decide:
        return (
            f"the log is too short or too noisy to tell whether there is a gain: {change}. It has "
            f"{counted(advice.days, 'day')}, and roughly {advice.days_to_decide:,} would decide it."
        )
    if gain.low <= 0:
        return f"the log cannot tell whether there is a gain: {change}. To decide it, also log those who turn away."
    is_from_prices = gain.from_prices > gain.estimate / 2
    price_note = " Most of the gain comes from sending customers to more expensive services." if is_from_prices else ""
    if gain.assumed:
        return f"{change}.{price_note}"
    estimate = f"{_format_amount(gain.estimate * advice.revenue)}, or {gain.estimate:.1%}"
    return f"the rule would raise {subject} by about {estimate} (likely range {interval}).{price_note}"


def _describe_queueing_change(advice: Findings) -> str:
    before = advice.queueing
    after = advice.queueing_with_rule
    if before is None or after is None:
        return "the log cannot tell how the time spent queueing would change."
    subject = "the mean time spent queueing"
    interval = f"likely range {_format_minutes(after.low).split()[0]} to {_format_minutes(after.high)}"
    if after.low <= before <= after.high:
        text = f"{subject} is {_format_minutes(before)} today, and the rule would not clearly change it ({interval})."
    else:
        verb = "fall" if after.estimate < before else "rise"
        times = f"from {_format_minutes(before)} to about {_format_minutes(after.estimate)}"
        text = f"{subject} would {verb} {times} under the rule ({interval})."
    change = advice.service_change or 0
    if abs(change) <= _MIN_SERVICE_TIME_CHANGE * (advice.wait or 0):
        return text
    effect = "longer" if change > 0 else "less, which we do not count as a saving"
    return f"{text} The services that it recommends take {_format_minutes(abs(change))} {effect}."


def build_time_table(advice: Findings, with_rule: Interval) -> TextTable:
    queueing_time = advice.queueing or 0
    service_time = (advice.wait or 0) - queueing_time
    rows = [
        ["queueing", _format_minutes(queueing_time), _format_minutes(with_rule.estimate)],
        ["being served", _format_minutes(service_time), _format_minutes(service_time + (advice.service_change or 0))],
    ]
    return TextTable(title="", header=["mean time", "today", "with the rule"], align="lrr", rows=rows)


def build_rule_table(advice: Findings, max_row_count: int | None = None) -> TextTable:
    is_grouped = advice.within is not None
    rows = [
        [printable(row.group)] * is_grouped
        + [spell_time(row.start), spell_time(row.end, is_end=True), printable(row.service)]
        + ["any number" if row.max_present >= NO_LIMIT else f"{row.max_present:,}"]
        for row in advice.priorities[:max_row_count]
    ]
    header = [f"for {printable(advice.within or '')}"] * is_grouped
    header += ["from", "to", "recommend", "if at most this many are there"]
    notes = [f"rule.csv has all {len(advice.priorities):,} rows."] if len(rows) < len(advice.priorities) else []
    notes.append("Count both the customers who wait at a service and those who are being served.")
    title = "The rule: take the first row that applies"
    if advice.gain is None:
        title += " (untested)"
    elif advice.gain.low <= 0:
        title += " (no gain in revenue is shown)"
    return TextTable(title=title, header=header, align="l" * (len(header) - 1) + "r", rows=rows, notes=notes)


def build_gain_breakdown_table(advice: Findings, gain: Gain) -> TextTable:
    """Build the table that splits `gain` into the effects of queues and of prices."""
    components = {
        "managing the queues, which changes how many customers are served": gain.from_queues,
        "sending customers to services with other prices": gain.from_prices,
        "both together": gain.estimate,
    }
    rows = [
        [name, _format_daily_amount(advice, round(share, 9)), f"{share:+z.1%}"] for name, share in components.items()
    ]
    return TextTable(title="", header=["from", f"{_get_unit(advice)} a day", "change"], align="lrr", rows=rows)


def build_gamma_table(advice: Findings, gain: Gain) -> TextTable:
    """Build the table of `gain` for each assumed value of gamma."""
    rows = [
        [
            time_span(gamma_gain.half_life),
            f"{gamma_gain.gamma:.8g}",
            _format_daily_amount(advice, gamma_gain.estimate),
            f"{gamma_gain.estimate:+z.1%}",
            f"{gamma_gain.low:+z.1%} to {gamma_gain.high:+z.1%}",
        ]
        for gamma_gain in gain.by_gamma
    ]
    header = ["assumed: half are put off by a wait of", "γ", f"{_get_unit(advice)} a day", "change", "95% interval"]
    return TextTable(title="", header=header, align="lrrrr", rows=rows)


def list_assumptions(advice: Findings) -> list[str]:
    column = printable(repr(advice.within))
    days = counted(advice.days, "day")
    return [
        f"A customer can be sent only to services with the same {column}."
        if advice.within
        else "Any customer can be sent to any service. If that is not so, as with several sites, use --within.",
        f"{advice.follow:.0%} of customers follow the recommendation, and the others go where they went before."
        if advice.follow < 1
        else "Every customer follows the recommendation, or leaves. If some choose for themselves, use --follow.",
        "The price belongs to the customer, so no service is more expensive than another."
        if advice.same_price or not advice.has_prices
        else "Customers pay each service's mean price. If the price goes with the customer, use --same-price.",
        "A customer joins a queue as readily as that service's own customers did, and then stays until served.",
        "A service is open whenever the rule names it. Check that against your own hours.",
        f"Coming days are like the {days} of the log, and each starts with empty queues.",
    ]


def write_advice(advice: Advice, output_directory: Path) -> None:
    """Write `ADVICE_FILES`."""
    findings = advice.model_dump_json(indent=2) + "\n"
    rule = rule_as_csv(advice.priorities, note="" if advice.suitable else "not recommended: see advice.html")
    contents = _render_advice_html(advice), findings, advice.fit.scenario._as_json(), rule
    write_files(output_directory, dict(zip(ADVICE_FILES, contents, strict=True)))


def _render_advice_html(advice: Advice) -> str:
    check = advice.fit.check
    assert check is not None, "advice.fit.check is None, but advice requires a checked fit"
    with_rule = advice.with_rule if advice.suitable else None
    return load_template("advice.html").render(
        results=advice,
        check=check,
        check_table=build_check_table(check),
        image_base64=base64.b64encode(as_png(draw_check(check, advice.fit.opens, with_rule))).decode(),
        build_conclusion=build_conclusion,
        build_rule_table=build_rule_table,
        build_gain_breakdown_table=build_gain_breakdown_table,
        build_time_table=build_time_table,
        build_gamma_table=build_gamma_table,
        list_assumptions=list_assumptions,
    )

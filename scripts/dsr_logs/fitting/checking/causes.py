"""Why a scenario may fail to reproduce its log, and what to try."""

from collections.abc import Iterator

from dsr_gym.support.option_names import option
from dsr_logs.fitting.checking.check import FitCheck
from dsr_logs.fitting.estimating.arrivals import round_period_below
from dsr_logs.fitting.estimating.suspects import Suspects
from dsr_logs.wording import column_option

_MOST_CAUSES = 2
# The simulated stay is too long, or too short, if it is off by this share.
_STAY_TOLERANCE = 0.1
# Above these values, the `Suspects` of the same names are given as causes.
_MOST_OUTLASTING = 0.2
_MOST_LONGEST_FEW = 0.25
_MOST_UNTIMED = 0.1
_MOST_LATE = 0.1
_MOST_BUSIEST = 0.3
# A period that is too long should be at least this many times shorter.
_SHORTENING = 3


def explain(check: FitCheck, suspects: Suspects) -> str:
    """The warning for a check that differs."""
    gaps = [
        f"{name} {check.spell(name, own.simulated)} against the log's {check.spell(name, own.logged)}"
        for name, own in check.figures.items()
        if own.differs
    ]
    causes = list(_causes(check, suspects))[:_MOST_CAUSES]
    return f"the scenario does not reproduce the log: {'; '.join(gaps)}. Likely cause: {'. Or else: '.join(causes)}."


def _causes(check: FitCheck, suspects: Suspects) -> Iterator[str]:
    """The possible causes, each with what to try, the likeliest first."""
    finished = column_option("finished")
    period = option("period")
    servers = option("servers")
    too_long = check.stay.difference > _STAY_TOLERANCE
    too_short = check.stay.difference < -_STAY_TOLERANCE
    if suspects.better_gamma:
        lower = option("gamma", suspects.better_gamma)
        yield f"the assumed γ puts off too many customers; the check passes with the lower {lower}"
        return
    if suspects.outlasting > _MOST_OUTLASTING:
        yield f"stays outlast the day, which one episode cannot hold; check {finished} and {option('time_unit')}"
    if suspects.longest_few > _MOST_LONGEST_FEW:
        yield f"a few very long stays take much of the time; look for wrong dates in the column of {finished}"
    if suspects.untimed > _MOST_UNTIMED:
        advice = (
            suspects.status_column or f"if they declined, give {column_option('joined')} and {option('joined_value')}"
        )
        yield f"many customers have no finish; {advice}"
    if suspects.assumed_speed:
        yield f"the assumed speed is not the log's; change {option('service_time')}, or leave it out"
    if suspects.parallel and (not too_short or check.served.differs):
        yield f"servers work in parallel; try {option('servers', 'auto')}"
    if suspects.capped:
        fewer = f"a lower {option('gamma')}" if suspects.all_join else f"a higher {option('join_prob')}"
        yield f"more customers come than the periods hold; try a shorter {period}, or {fewer}"
    if suspects.late > _MOST_LATE and check.served.difference < 0:
        yield f"many customers finish after the day's end; try {option('hours', suspects.longer_hours)}"
    if suspects.batched:
        yield f"customers are served in batches; try {option('batches', True)}"
    if check.stay.logged < 2 * suspects.period or (too_short and suspects.busiest > _MOST_BUSIEST):
        shorter = round_period_below(suspects.period / _SHORTENING)
        yield f"long periods smooth out the arrivals and the service; try {option('period', shorter)}"
    if suspects.assumed_joining and (check.joined.differs or too_short):
        yield f"the assumed joining is not the log's; change {option('gamma')} or {option('join_prob')}"
    if too_long and suspects.pooled:
        yield f"the model's servers each have a line, and irregular service times; try a larger number for {servers}"
    elif too_long:
        yield (
            "service is more regular than the model's, or customers were sent by something that the log does not "
            f"show; if servers share the work, try {option('servers', 'auto')} with one service for all"
        )
    else:
        yield (
            f"customers come in bursts or on unlike days, or joining follows another curve; try a shorter "
            f"{option('smoothing')} or {option('curves', True)}, or fit like days on their own"
        )

"""Whether a log is of our kind of business, in which each customer is sent to one of several separate queues."""

from typing import NamedTuple

import pandas as pd

from dsr_logs.advice.screening.crowding import is_queueing, sharing_services
from dsr_logs.advice.screening.handovers import has_steps
from dsr_logs.fitting.procedure import FitWithEvidence
from dsr_logs.wording import listed

_MOST_CUSTOMERS = 20_000
_MOST_SERVICES = 12

_STEPS = (
    "Customers often arrive at one service just after a customer has finished at another, so the services seem to be "
    "steps of one visit. Nobody can be sent to one step in place of another."
)
_SHARED = (
    "Customers of {} wait longer when more are at the other services, so the services seem to share their staff or "
    "equipment. Sending someone to another would leave that person waiting for the same servers."
)
_NO_QUEUE = (
    "The log shows hardly any queueing: customers do not stay longer because others were there first. Their stays are "
    "long or short by themselves, so we see no waiting that sending them elsewhere would save."
)
ANYONE_QUEUES = "anyone queues"
_QUESTIONS = (ANYONE_QUEUES, "the services share their staff or equipment", "the services are steps of one visit")


class Suitability(NamedTuple):
    """The verdict on a log's kind of business.

    `objection` says why the business is of another kind, if it is. `doubts` are what the log cannot decide.
    """

    objection: str
    doubts: tuple[str, ...]


def check_suitability(fitted: FitWithEvidence) -> Suitability:
    """Test whether anyone queues, whether services share their servers, and whether they are steps of one visit."""
    evidence = fitted.evidence
    served = _sample_of_served(fitted)
    if served.empty:
        return Suitability("", _QUESTIONS)
    busiest = served["service"].value_counts().index[:_MOST_SERVICES].tolist()
    queues = is_queueing(evidence, served)
    # Those who wait for the next batch do not wait longer for one another.
    if not queues and (fitted.options.batches or fitted.suspects.batched):
        queues = None
    sharing = sharing_services(evidence, served, busiest)
    steps = has_steps(evidence, served, busiest)

    objections = [_STEPS] if steps else []
    if sharing:
        objections.append(_SHARED.format(listed([evidence.log.names[j] for j in sharing])))
    elif queues is False:
        objections.append(_NO_QUEUE)
    answers = zip(_QUESTIONS, (queues, sharing, steps), strict=True)
    return Suitability(" ".join(objections), tuple(question for question, answer in answers if answer is None))


def _sample_of_served(fitted: FitWithEvidence) -> pd.DataFrame:
    """A row for each customer served in the open hours, evenly thinned where they are many."""
    tables = [pd.DataFrame()]
    for service, own in enumerate(fitted.evidence.stays):
        columns = {"start": own.start, "stay": own.end - own.start, "day": own.number, "since": own.since}
        tables.append(pd.DataFrame(columns).assign(service=service)[own.served & own.inside])
    served = pd.concat(tables, ignore_index=True)
    return served.iloc[:: 1 + len(served) // _MOST_CUSTOMERS]

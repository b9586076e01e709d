"""How much longer customers stay when they find others there, at their own service or at another."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Array, Ints
from dsr_logs.fitting.checking.check import Evidence
from dsr_logs.fitting.estimating.estimates import Estimate
from dsr_logs.reading.time_cells.stamps import HOUR

# An effect is 1 if one server takes all of those who were found first, and 0 if they do not matter.
_SLIGHT = 0.15
_PLAIN = 0.5
_FEWEST_CROWDED = 20
# Where nobody declines, there is no queueing if a smaller share than this finds anyone there.
_LEAST_CROWDED_SHARE = 0.01
# Where servers are shared, a customer of another service is about as much in the way as one of the same.
_LEAST_SHARED_EFFECT = 0.3
# A few very long stays must not decide.
_STAY_QUANTILE = 0.99


def is_queueing(evidence: Evidence, served: pd.DataFrame) -> bool | None:
    """Whether stays grow with the number found at the same service; None if the log cannot tell."""
    own = _found(evidence, served)[np.arange(len(served)), served["service"]]
    if not evidence.log.has_refusals and np.mean(own > 0) < _LEAST_CROWDED_SHARE:
        return False
    (effect,) = _effects(served, [own])
    return _verdict(effect, standard_errors=3)


def sharing_services(evidence: Evidence, served: pd.DataFrame, busiest: list[int]) -> list[int] | None:
    """The services whose customers wait for one another; None if the log cannot tell whether there are any."""
    found = _found(evidence, served)

    def shares(services: Sequence[int]) -> bool | None:
        rows = served["service"].isin(services).to_numpy()
        own = found[rows, served["service"][rows]]
        of_own, of_others = _effects(served[rows], [own, found[rows][:, services].sum(axis=1) - own])
        comparable = of_others.value > _LEAST_SHARED_EFFECT * of_own.value
        return _verdict(of_others, standard_errors=4) if comparable else False

    everyone = list(range(found.shape[1]))
    pairs = [pair for pair in itertools.combinations(busiest, 2) if shares(pair)]
    overall = shares(everyone)
    if pairs or overall:
        return sorted(set(itertools.chain(*pairs))) or everyone
    return None if overall is None else []


def _found(evidence: Evidence, served: pd.DataFrame) -> Ints:
    """How many were at each service when each of these customers came."""
    return np.column_stack([stays.queue_at(served["start"].to_numpy()) for stays in evidence.stays])


def _verdict(effect: Estimate, standard_errors: float) -> bool | None:
    """Whether there is an effect; None if it is neither clearly there nor clearly small."""
    if effect.value > max(_SLIGHT, standard_errors * effect.stderr):
        return True
    return False if effect.value + 2 * effect.stderr < _PLAIN else None


def _effects(served: pd.DataFrame, crowds: list[Array]) -> list[Estimate]:
    """Regress the stays on these numbers, each relative to its service's mean."""
    service = served["service"].to_numpy()
    day = served["day"].to_numpy()
    hour = served["since"].to_numpy(np.int64) // HOUR
    stays = np.minimum(served["stay"], served["stay"].quantile(_STAY_QUANTILE)).to_numpy()
    usual_crowd = 1 + _cell_means(np.sum(crowds, axis=0), service)
    columns = [stays / np.maximum(_cell_means(stays, service), 1), *(crowd / usual_crowd for crowd in crowds)]
    # Stays may be longer by themselves in the rush hour, or on a busy day.
    for cells in (service * 24 + hour, day):
        columns = [column - _cell_means(column, cells) for column in columns]
    response, *explaining = columns
    regressors = np.column_stack(explaining)
    weights = np.linalg.pinv(regressors)
    effects = weights @ response
    shifts = weights * (response - regressors @ effects)
    # Customers in one line wait for the same long service, so their errors are added up before they are squared.
    together = [np.bincount(day * 24 + hour // 2, shift) for shift in shifts]
    errors = np.maximum(np.linalg.norm(shifts, axis=1), np.linalg.norm(together, axis=1))
    errors[np.count_nonzero(crowds, axis=1) < _FEWEST_CROWDED] = np.inf
    return list(map(Estimate, effects, errors))


def _cell_means(values: Array, cells: Ints) -> Array:
    """For each value, the mean of those in its cell."""
    return np.bincount(cells, values)[cells] / np.bincount(cells)[cells]

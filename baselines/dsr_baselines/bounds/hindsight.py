"""An upper bound by information relaxation (Brown, Smith and Sun 2010). It is not in the paper."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dsr_baselines.applicability import require_known_fields
from dsr_baselines.bounds.information_relaxation import InformationRelaxation
from dsr_baselines.lp.blas_threads import one_blas_thread
from dsr_baselines.lp.method_choice import solution_for
from dsr_baselines.lp.solution import LPSolution
from dsr_gym import load_scenario
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.simulation.model_arrays import ModelArrays, model_of
from dsr_gym.simulation.seed_ranges import Purpose, generator
from dsr_gym.support.arrays import Floats
from dsr_gym.support.errors import whole_number

# The LP's value functions assume a certain price. Softened ones are nearer to real competition, and often tighter.
_PENALTY_SOFTNESS = (0.0, 0.08, 0.25)
# The chance that the upper limit is too low: that of the upper end of a 95% interval.
_RISK = 0.025
# Pilot samples, and the standard errors by which their mean must miss. The second try is for close cases.
_PILOTS = ((4, 6), (12, 4))
# Three bettors share the capital. Staking all of it is best, unless some samples come near the ceiling.
_STAKES = np.array([1.0, 0.3, 0.1])
_CAPITAL = np.array([0.8, 0.1, 0.1])
_BISECTIONS = 50
# The pilot samples that choose the penalty.
_SAMPLES_FOR_A_PILOT = 10
_FEWEST_PILOTS = 8
_MOST_PILOTS = 30
# Pilots are worth trying first only if the samples are more than this many times as many.
_LEAST_SAVING = 4
# By default a sample takes this many sweeps times periods times services.
_WORK = 1.5e7
_FEWEST_SWEEPS = 24
_MOST_SWEEPS = 120


@dataclass(frozen=True, eq=False, repr=False)
class HindsightBound:
    """An estimate of an upper bound on the optimum; `upper_limit` allows for its noise.

    Attributes:
        values: the value of each sample. They may exceed `lp_bound`, because clipping them would bias the mean.
        lp_bound: the proven bound from the LP, which `mean` and `upper_limit` never exceed.
        ceiling: a value that no sample can exceed, drawn or not.
    """

    values: Floats
    lp_bound: float
    ceiling: float | None = None

    @property
    def mean(self) -> float:
        """The estimate of the bound, which by chance can fall below the optimum."""
        return min(float(self.values.mean()), self.lp_bound)

    @property
    def stderr(self) -> float:
        """The standard error of `mean`."""
        return float(self.values.std(ddof=1)) / math.sqrt(len(self.values))

    @property
    def upper_limit(self) -> float:
        """An upper confidence limit at 97.5%, the top of a 95% interval, which holds however rare events are."""
        ceiling = max(self.lp_bound, float(self.values.max())) if self.ceiling is None else self.ceiling
        return min(ceiling - _least_mean(ceiling - self.values), self.lp_bound)

    def __repr__(self) -> str:
        return f"HindsightBound(mean={self.mean:.6g}, stderr={self.stderr:.3g}, samples={len(self.values)})"


def hindsight_bound(
    scenario: ScenarioLike,
    samples: int = 100,
    seed: int = 0,
    *,
    sweeps: int | None = None,
    lp: LPSolution | None = None,
    progress: Callable[[float], None] | None = None,
) -> HindsightBound:
    """Estimate an upper bound on the optimum that is usually tighter than the LP's.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        samples: how many futures to draw, at least 2.
        seed: the random seed for the samples.
        sweeps: about how many passes each sample spends on its prices; more tend to be tighter, and any number is
            valid. The default falls with the scenario's size.
        lp: a solution from `solve_lp` for this scenario; by default the LP is solved here.
        progress: called after each sample with the share done.
    """
    scenario = load_scenario(scenario)
    samples = whole_number("samples", samples, 2)
    rng = generator(seed, Purpose.BOUND)
    require_known_fields(scenario, "the hindsight bound")
    lp = solution_for(scenario, lp)
    model = model_of(scenario)
    sweeps = _default_sweeps(model) if sweeps is None else whole_number("sweeps", sweeps)
    values = np.empty(samples)
    with one_blas_thread():
        pilots = int(np.clip(samples // _SAMPLES_FOR_A_PILOT, _FEWEST_PILOTS, _MOST_PILOTS))
        relaxation, _ = _choose_penalty(model, lp, sweeps, samples, pilots, _pilot_seed(rng))
        for i in range(samples):
            values[i] = relaxation.sample(rng, sweeps)
            if progress:
                progress((i + 1) / samples)
    return HindsightBound(values=values, lp_bound=lp.upper_bound, ceiling=relaxation.ceiling)


def may_be_below(level: float, earned: float, lp: LPSolution, samples: int, seed: int) -> bool:
    """Whether this many samples could give an upper limit below `level`, when some policy is known to earn `earned`."""
    if level >= lp.upper_bound:
        return True
    if level <= earned + _unseen_share(samples) * (lp.value - earned):
        return False
    model = model_of(lp.scenario)
    pilot_seed = _pilot_seed(generator(seed, Purpose.BOUND))
    for pilots, errors in _PILOTS:
        if samples <= _LEAST_SAVING * pilots:
            break
        with one_blas_thread():
            _, values = _choose_penalty(model, lp, _default_sweeps(model), samples, pilots, pilot_seed)
        pilot = HindsightBound(values=values, lp_bound=lp.upper_bound)
        if pilot.mean - errors * pilot.stderr >= level:
            return False
        if pilot.mean < level:
            break
    return True


def _pilot_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _default_sweeps(model: ModelArrays) -> int:
    return int(np.clip(_WORK / (model.horizon * model.n_services), _FEWEST_SWEEPS, _MOST_SWEEPS))


def _unseen_share(samples: int) -> float:
    """The share of the way from the mean to the ceiling that the limit allows for events that no sample held."""
    return float(1 - (_RISK * _CAPITAL[0]) ** (1 / samples))


def _least_mean(amounts: Floats) -> float:
    """A lower confidence limit for the mean of a variable that is never negative, whatever its distribution.

    Bet on each amount at the odds of a supposed mean. If the true mean is no higher, the bets are at best fair, so by
    Markov's inequality they multiply the capital by 1 / risk with no more than that chance.
    """

    def refuted(mean: float) -> bool:
        returns = 1 + _STAKES[:, None] * (np.maximum(amounts, 0) / mean - 1)
        with np.errstate(divide="ignore"):
            wealth = np.logaddexp.reduce(np.log(_CAPITAL) + np.log(returns).sum(axis=1))
        return bool(wealth >= -math.log(_RISK))

    low, high = 0.0, float(amounts.mean())
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if middle > 0 and refuted(middle):
            low = middle
        else:
            high = middle
    return low


def _choose_penalty(
    model: ModelArrays, lp: LPSolution, sweeps: int, samples: int, pilots: int, seed: int
) -> tuple[InformationRelaxation, Floats]:
    """Soften the penalty while that lowers the limit on pilot samples.

    Returns the relaxation and its pilot samples, which would bias a bound.
    """
    candidates = _PENALTY_SOFTNESS if sweeps and lp.upper_bound > 0 else _PENALTY_SOFTNESS[:1]
    lowest = math.inf
    for softness in candidates:
        relaxation = InformationRelaxation(model, lp, softness)
        rng = np.random.default_rng(seed)
        values = np.array([relaxation.sample(rng, sweeps) for _ in range(pilots)])
        limit = values.mean() + _unseen_share(samples) * (relaxation.ceiling - values.mean())
        if limit >= lowest:
            break
        lowest = limit
        best = (relaxation, values)
    return best

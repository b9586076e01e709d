import itertools
import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

import oracle
from dsr_baselines import Optimal, solve_lp
from dsr_baselines.bounds.demand_signal import MOST_COUNTED, STRIDE
from dsr_baselines.bounds.signal_prices import SignalRelaxation, signal_bound
from dsr_gym import Scenario, random_scenario
from dsr_gym.simulation.model_arrays import model_of
from examples import BRUTE_FORCE, awkward

TWIN = {"revenue": 5, "join_curve": [0.4, 0.9, 0.95, 0], "service_prob": 0.3, "initial_queue": 3}
BATCHES = {"revenue": 7, "join_curve": [0.2, 1, 1, 0.5, 0], "capacity_pmf": [0.7, 0.2, 0.1], "initial_queue": 2}
EMPTY = {"revenue": 30, "join_curve": [0.4, 0.95, 0], "service_prob": 0.3}
# More services are busy than the signal counts, and some become busy or idle on the way.
CROWDED = Scenario(horizon=4, arrival_prob=[1, 0.6, 0.9, 0.8], services=[*[TWIN] * 4, BATCHES, EMPTY])


def relaxed_by_enumeration(case, signal, prices):
    """The bound, from every joint outcome of the draw and all capacities. It shares only the signal's constants."""
    watched = solve_lp(case).occupancy()[1:, 0] < 0.5
    laws = [list(oracle.capacities(service)) for service in case.services]
    assert watched.sum(axis=1).max() > MOST_COUNTED
    assert (watched.any(axis=0) != watched.all(axis=0)).any()

    def following(t, level, falls):
        for outcome in itertools.product(*laws):
            sizes, chances = zip(*outcome, strict=True)
            counted = min(np.count_nonzero(watched[t] * sizes), MOST_COUNTED)
            risen = min(max(level - STRIDE * falls, 0) + STRIDE * counted, signal.levels - 1)
            lower, weight = signal.lower[t, risen], signal.weight[t, risen]
            yield sizes, lower, math.prod(chances) * (1 - weight)
            yield sizes, lower + 1, math.prod(chances) * weight

    @cache
    def served(j, t, place):
        if t == case.horizon:
            return 0
        return sum(p * (size >= place or served(j, t + 1, place - size)) for size, p in laws[j])

    @cache
    def after(j, t, length, level, falls):
        return sum(p * value(j, t + 1, max(length - sizes[j], 0), z) for sizes, z, p in following(t, level, falls))

    @cache
    def value(j, t, length, level):
        if t == case.horizon:
            return 0
        options = []
        for recommended in (0, 1):
            joins = recommended * case.arrival_prob[t] * oracle.joining(case, j, length)
            total = joins * case.services[j].revenue * served(j, t, length + 1) - recommended * prices[t, level]
            for low, high in itertools.pairwise(sorted({0, joins, signal.falling[t], 1})):
                total += (high - low) * after(j, t, length + (low < joins), level, low < signal.falling[t])
            options.append(total)
        return max(options)

    @cache
    def income(t, level):
        if t == case.horizon:
            return 0
        draws = enumerate(stats.bernoulli.pmf([0, 1], signal.falling[t]))
        later = sum(c * p * income(t + 1, z) for falls, c in draws for _, z, p in following(t, level, falls))
        return prices[t, level] + later

    own = sum(value(j, 0, length, signal.start) for j, length in enumerate(oracle.initial(case)))
    return own + income(0, signal.start)


def random_prices(relaxation, highest, seed=0):
    return np.random.default_rng(seed).uniform(0, highest, relaxation.chances.shape)


def test_the_bound_is_what_an_enumeration_of_all_draws_gives():
    relaxation = SignalRelaxation(solve_lp(CROWDED))
    prices = random_prices(relaxation, 1.5)
    assert relaxation.bound(prices) == pytest.approx(relaxed_by_enumeration(CROWDED, relaxation.signal, prices), 1e-10)


def test_prices_that_ignore_the_signal_give_the_lps_bound():
    lp = solve_lp(CROWDED)
    relaxation = SignalRelaxation(lp)
    assert relaxation.bound(np.tile(lp.prices[:, None], relaxation.signal.levels)) == pytest.approx(lp.upper_bound)


def test_the_demand_is_the_slope_of_the_softened_values():
    relaxation = SignalRelaxation(solve_lp(CROWDED))
    programs = relaxation.programs(np.arange(len(model_of(CROWDED).kinds)))
    prices, theta = random_prices(relaxation, 1.5), programs.choices(CROWDED.horizon)
    before = programs.backward(prices, 0.5, theta).sum()
    _, demand = programs.forward(theta)
    change = random_prices(relaxation, 1e-6, seed=1)
    assert before - programs.backward(prices + change, 0.5).sum() == pytest.approx((demand * change).sum(), rel=1e-4)


@pytest.mark.slow
def test_after_any_search_it_bounds_the_oracles_optimum():
    tighter = 0
    for number, case in enumerate([*map(awkward, range(30)), *BRUTE_FORCE]):
        lp = solve_lp(case)
        if lp.value > 0:
            relaxation = SignalRelaxation(lp)
            prices = np.tile(lp.prices[:, None], relaxation.signal.levels)
            for softness in (0.03, 0.003, 0.0003):
                prices = relaxation.search(prices, softness, 30)
            bound = relaxation.bound(prices)
            assert bound >= oracle.value(case) - 1e-11, number
            tighter += bound < 0.999 * lp.upper_bound
    assert tighter >= 5


def test_with_several_crowds_it_removes_part_of_the_lps_slack():
    case = random_scenario(8, 80, 1, load=0.5, herding=True)
    lp, optimum = solve_lp(case), Optimal(case).value
    assert 0 < (signal_bound(lp) - optimum) / (lp.upper_bound - optimum) < 0.85


def test_with_far_more_busy_services_than_it_counts_the_signal_stays_short_and_centred():
    relaxation = SignalRelaxation(solve_lp(Scenario(horizon=10, arrival_prob=0.9, services=[TWIN] * 500)))
    levels = np.arange(relaxation.signal.levels)
    assert len(levels) < 20
    assert relaxation.chances[-1] @ levels < relaxation.signal.start + 2
    assert relaxation.chances[-1] @ levels > relaxation.signal.start - 4


def test_it_is_skipped_where_curves_fall_or_nothing_can_be_earned():
    assert signal_bound(solve_lp("bistros")) is None
    assert signal_bound(solve_lp(Scenario(horizon=3, arrival_prob=0, services=[EMPTY]))) is None

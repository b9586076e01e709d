"""The default number of evaluation episodes.

For a built-in policy outside a drawn suite, the target is an interval narrower than plain rewards would give in 10,000
episodes. With regret, a good policy reaches it in a small fraction of them. A very poor one needs more, and in a large
scenario may stop once its loss is known to 1%. The count is predicted from pilot episodes that no estimate includes,
so it cannot introduce a bias.
"""

import math
from dataclasses import replace

import numpy as np

from dsr_gym import Evaluation, Scenario
from dsr_gym.scenario.drawn_suites import DrawnSuite

# Work is episodes × periods × services. A built-in policy does the first amount in about a tenth of a second.
_INITIAL_WORK = 10_000_000
_LARGE_SCENARIO_WORK = 200_000_000
# The fixed cost of a period, in services.
_PERIOD_OVERHEAD = 10
# By default, a policy is evaluated on about so many periods, within these limits on the episodes.
_DEFAULT_PERIOD_COUNT = 4_000_000
_MIN_DEFAULT_EPISODES = 1000
_MAX_DEFAULT_EPISODES = 10_000
_MIN_INITIAL_EPISODES = 300
_EPISODES_PER_PILOT = 10
_MIN_PILOT_EPISODES = 200
_LARGE_SCENARIO_PILOT_EPISODES = 50
# In a suite, built-in policies get more episodes. Their intervals have no allowance for a lost episode.
_BUILT_IN_FACTOR = 4
_MAX_DEFAULT_FACTOR = 4
# Fractions of the plain interval's width, which is itself an estimate.
_TARGET_WIDTH_RATIO = 0.95
_ACCEPTED_WIDTH_RATIO = 0.97
# A margin of this fraction of a policy's loss is narrow enough.
_LOSS_TOLERANCE = 0.01
# Counts grow by this factor, so that similar policies mostly get the same one, and stay fully paired.
_GROWTH_FACTOR = 2**0.25


def get_default_episode_count(scenario: Scenario) -> int:
    return min(max(_DEFAULT_PERIOD_COUNT // scenario.horizon, _MIN_DEFAULT_EPISODES), _MAX_DEFAULT_EPISODES)


def get_pooled_episode_count(suite: DrawnSuite, is_built_in: bool) -> int:
    """Return the number of episodes on each scenario of a suite."""
    return suite.episodes * (_BUILT_IN_FACTOR if is_built_in else 1)


def get_initial_episode_count(scenario: Scenario) -> int:
    """Return the minimum for every policy, which is the default count if that is fast."""
    affordable_count = _INITIAL_WORK // _get_episode_work(scenario)
    return min(max(affordable_count, _MIN_INITIAL_EPISODES), get_default_episode_count(scenario))


def is_large(scenario: Scenario) -> bool:
    """Whether the default number of episodes takes a built-in policy more than about a second."""
    return get_default_episode_count(scenario) * _get_episode_work(scenario) > _LARGE_SCENARIO_WORK


def get_pilot_episode_count(scenario: Scenario, initial_count: int) -> int:
    # A long episode averages many decisions, so a large scenario needs few.
    if is_large(scenario):
        return _LARGE_SCENARIO_PILOT_EPISODES
    return max(initial_count // _EPISODES_PER_PILOT, _MIN_PILOT_EPISODES)


def predict_episode_count(
    by_regret: Evaluation, by_reward: Evaluation, initial_count: int, default_count: int, loss: float = 0.0
) -> int:
    """Return the episodes needed, at least `initial_count`, from the pilot's two estimates and its `loss`."""
    count = initial_count
    while extra := _count_extra_episodes(_tile(by_regret, count), _tile(by_reward, count), default_count, loss):
        count += extra
    return count


def _get_episode_work(scenario: Scenario) -> int:
    return scenario.horizon * (scenario.n_services + _PERIOD_OVERHEAD)


def _tile(pilot: Evaluation, count: int) -> Evaluation:
    """Repeat the pilot's returns up to `count` episodes."""
    return replace(pilot, returns=np.resize(pilot.returns, count))


def _count_extra_episodes(by_regret: Evaluation, by_reward: Evaluation, default_count: int, loss: float) -> int:
    """Return how many more episodes the estimate by regret needs to reach the target width."""
    count = len(by_regret.returns)
    width = _get_interval_width(by_regret)
    target_width = max(_get_interval_width(by_reward) * math.sqrt(count / default_count), 2 * _LOSS_TOLERANCE * loss)
    if width <= _ACCEPTED_WIDTH_RATIO * target_width:
        return 0
    if not target_width:
        return max(default_count - count, 0)
    # A margin that only allows for unobserved mistakes is no reason to exceed the default count.
    is_noisy = by_regret.stderr > _TARGET_WIDTH_RATIO * by_reward.stderr
    max_count = default_count * (_MAX_DEFAULT_FACTOR if is_noisy else 1)
    required_count = count * (width / (_TARGET_WIDTH_RATIO * target_width)) ** 2
    exponent = math.ceil(math.log(required_count / default_count, _GROWTH_FACTOR))
    return max(min(round(default_count * _GROWTH_FACTOR**exponent), max_count) - count, 0)


def _get_interval_width(estimate: Evaluation) -> float:
    low, high = estimate.interval()
    return high - low

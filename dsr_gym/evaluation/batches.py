"""How many episodes a policy plays at once, and which policies need no precautions.

A user's policy may draw one random number for a whole call of `predict`, as SB3's DQN does when it explores. The
episodes of a batch then share their luck, and only the spread between many batches shows the true error.
"""

import math
from typing import TypeVar

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.hardness import IndependentSetPolicy

Class = TypeVar("Class", bound=type)

_BUILT_IN: set[type] = {IndependentSetPolicy}
_FEWEST_BATCHES = 20
_MOST_BATCHES = 100
# Each call of `predict` has a fixed cost, so a long horizon or a short run gets fewer batches.
_CALLS = 10_000
_SMALL_BATCH = 10
# The largest batch has about this many queues in all, within these limits on its episodes.
_QUEUES_IN_CACHE = 2**16
_FEWEST_EPISODES = 64
_MOST_EPISODES = 2048


def built_in(policy_class: Class) -> Class:
    """Vouch that a policy decides each episode on its own, and that it never throws a whole episode away by accident.

    This does not extend to subclasses. A policy without it is scored correctly too, with wider intervals.
    """
    _BUILT_IN.add(policy_class)
    return policy_class


def is_built_in(policy: object) -> bool:
    """Whether `built_in` vouches for this very class, and the policy has no `predict` of its own."""
    return type(policy) in _BUILT_IN and "predict" not in vars(policy)


def largest_batch(scenario: Scenario) -> int:
    """The most episodes to play at once: enough to hide Python's overhead, and few enough to stay in the cache."""
    return min(_MOST_EPISODES, max(_FEWEST_EPISODES, _QUEUES_IN_CACHE // scenario.n_services))


def users_batch(scenario: Scenario, episodes: int) -> int:
    """The size of every batch that a user's policy gets."""
    affordable = min(_CALLS // scenario.horizon, episodes // _SMALL_BATCH)
    batches = min(max(affordable, _FEWEST_BATCHES), _MOST_BATCHES)
    # With a single row, a policy that calls `squeeze` would lose its batch axis.
    return min(max(math.ceil(episodes / batches), 2), episodes, largest_batch(scenario))

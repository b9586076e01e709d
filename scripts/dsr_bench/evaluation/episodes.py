"""The evaluation episodes of one scenario: their number, seeds and batches."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dsr_baselines.accounting.lp_values import LPValueFunction
from dsr_baselines.accounting.measurement import Accountant, Ledger, ValueFunction, choose_value_function, summarise
from dsr_baselines.accounting.program_values import ProgramValueFunction
from dsr_bench.evaluation.reference import get_stored_reference
from dsr_bench.methods.registry import PolicyContext
from dsr_gym import Policy
from dsr_gym.evaluation.batches import largest_batch
from dsr_gym.evaluation.monte_carlo import batch_of, play
from dsr_gym.sb3_models.adapted_model import AdaptedModel
from dsr_gym.sb3_models.adapter import has_library_predict, is_sb3_model
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed

# A suite's interval is over its scenarios, so a few batches on each reveal the noise that a batch shares.
_POOLED_BATCH_COUNT = 5
_CHECKPOINT_FRACTION = 0.05
_MIN_CHECKPOINT_EPISODES = 100
# A suite's curve is a mean over its scenarios, so it needs no minimum.
_POOLED_CHECKPOINT_FRACTION = 0.1
# Each scenario of a suite has a range of so many seeds, which no number of episodes exceeds.
_SEEDS_PER_SCENARIO = 2**26
_MODULES_WITHOUT_BATCH_NOISE = ("torch.nn.", "stable_baselines3.", "dsr_bench.trainers.sb3")


@dataclass(frozen=True)
class EvaluationConfig:
    """How the policies of one scenario are evaluated.

    Attributes:
        initial_episodes: if set, a built-in policy gets these, and unless they are pooled, any more that it needs.
        stochastic: whether agents sample their actions.
        pooled: whether the episodes are one scenario's part of those of a suite. They then have seeds of their own.
    """

    episodes: int
    seed: int
    epsilon: float
    initial_episodes: int | None = None
    stochastic: bool = False
    pooled: bool = False


class EvaluationEpisodes:
    """Rolls out policies on one scenario. One pass of backward induction computes the regrets of them all.

    Attributes:
        value_function: the value function that defines regret; None if it is too expensive.
        attainable_revenue: a revenue that some policy is known to earn.
    """

    def __init__(self, context: PolicyContext, config: EvaluationConfig) -> None:
        self.scenario = context.scenario
        self.config = config
        self.deterministic = not config.stochastic
        self.first_seed = derive_seed(config.seed, Purpose.EVALUATION)
        if config.pooled:
            self.first_seed += int(self.scenario.fingerprint[:8], 16) * _SEEDS_PER_SCENARIO
        self.attainable_revenue = context.bracket.value if context.bracket else 0.0
        self.value_function = _select_value_function(context)
        self.ledger: Ledger | None = self.value_function.ledger() if self.value_function else None

    def get_batch_size(self, policy: Policy) -> int | None:
        """Return how many episodes may share a user's policy's random choices; None for a built-in policy."""
        default_size = batch_of(policy, self.scenario, self.config.episodes)
        if default_size is None or not self.config.pooled:
            return default_size
        return self._clip_batch_size(math.ceil(self.config.episodes / _POOLED_BATCH_COUNT))

    def get_simulation_size(self, policy: Policy) -> int | None:
        """Return how many episodes are simulated together: one batch, or several if they are sure to be independent."""
        if self.deterministic and _has_independent_rows(policy):
            return self._clip_batch_size(self.config.episodes)
        return self.get_batch_size(policy)

    def roll_out_checkpoint(self, policy: Policy) -> Callable[[], float]:
        """Roll out one batch. The returned function gives the estimated revenue once the ledger is settled."""
        count = self._clip_batch_size(self._get_checkpoint_episode_count())
        if (values := self.value_function) is None:
            result = play(policy, self.scenario, count, self.first_seed, deterministic=self.deterministic, batch=count)
            return lambda: result.mean
        estimator = Accountant(policy, values, deterministic=self.deterministic, ledger=self.ledger, batch=count)
        totals = estimator.play(count, self.first_seed)
        return lambda: summarise(values, totals).revenue.mean

    def _get_checkpoint_episode_count(self) -> int:
        episodes = self.config.episodes
        if self.config.pooled:
            return math.ceil(_POOLED_CHECKPOINT_FRACTION * episodes)
        return min(max(math.ceil(_CHECKPOINT_FRACTION * episodes), _MIN_CHECKPOINT_EPISODES), episodes)

    def _clip_batch_size(self, episode_count: int) -> int:
        # With a single row, a policy that calls `squeeze` would lose its batch axis.
        return min(max(episode_count, 2), largest_batch(self.scenario))


def _has_independent_rows(policy: Policy) -> bool:
    """Whether this is an SB3 model without a user's layer, which might draw one noise sample for a whole batch."""
    model: Any = policy.model if isinstance(policy, AdaptedModel) else policy
    if not is_sb3_model(model) or not has_library_predict(model):
        return False
    return all(type(layer).__module__.startswith(_MODULES_WITHOUT_BATCH_NOISE) for layer in model.policy.modules())


def _select_value_function(context: PolicyContext) -> ValueFunction | None:
    if (stored := get_stored_reference(context.scenario)) and stored.priced_bound:
        return LPValueFunction(stored.priced_bound)
    if not context.lp and not (context.bracket and context.bracket.closed):
        return None
    values = choose_value_function(context.scenario, context.bracket, context.lp)
    # Any upper program gives unbiased estimates, and a much smaller one adds only a little noise.
    small = context.bracket and context.bracket.quick
    if isinstance(values, ProgramValueFunction) and small and context.lp and small.upper_bound < context.lp.upper_bound:
        return ProgramValueFunction(context.scenario, small)
    return values

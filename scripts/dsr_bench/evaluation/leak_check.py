"""Detecting a policy that carries information from one evaluation episode to another.

The first batch is replayed at the end, with the random generators restored. A policy whose memory ends with the
episode then takes the same actions, also beside different episodes.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dsr_bench.evaluation.policy_state import PolicyState
from dsr_bench.evaluation.process_state import reserve_global_generators
from dsr_gym import InputWarning, Policy, Scenario
from dsr_gym.evaluation.batches import is_built_in
from dsr_gym.evaluation.monte_carlo import Step, quietest_reward
from dsr_gym.sb3_models.adapted_model import AdaptedModel
from dsr_gym.sb3_models.adapter import has_library_predict
from dsr_gym.sb3_models.shared_model import SharedModel
from dsr_gym.simulation.batch import Simulator
from dsr_gym.support.arrays import Floats, Ints

_LEAK_OVER_TIME = (
    "this policy learns while it is scored: at the end, it took other actions in its first episodes, with the same "
    "random numbers. Keep its memory of an episode in the state of predict, or clear it at episode_start"
)
_LEAK_WITHIN_BATCH = (
    "this policy learns across the episodes that are scored side by side: its actions in one changed with the others "
    "of the batch. Decide each row of a batch from that row's own episode"
)
_INCONCLUSIVE = (
    "at the end, this policy took other actions in its first episodes. We cannot tell whether it learns while it is "
    "scored, or only counts its calls or draws random numbers that we cannot restore"
)
_FALSE_POSITIVE_RATE = 1e-6


class EvaluationLeak(ValueError):
    """A score would not be that of one fixed policy."""


class _Replay(NamedTuple):
    """A batch of episodes: the actions by period, a hash of the generators after each period, and the returns."""

    actions: Ints
    generator_hashes: list[int]
    returns: Floats


def runs_user_code(policy: Policy) -> bool:
    """Whether any of the user's code takes part in the policy's decisions."""
    is_ours = type(policy).__module__.startswith(("dsr_agents.", "dsr_logs.")) and "predict" not in vars(policy)
    model = getattr(policy, "model", None) if type(policy) in (AdaptedModel, SharedModel) else policy
    return not (is_ours or is_built_in(policy) or has_library_predict(model))


class LeakCheck:
    """Create it before the evaluation, call `record_step` for every step, and `verify` at the end."""

    def __init__(self, policy: Policy, scenario: Scenario, first_seed: int, deterministic: bool) -> None:
        self._policy = policy
        self._scenario = scenario
        self._first_seed = first_seed
        self._deterministic = deterministic
        self._initial_state = PolicyState(policy)
        self._generators = self._initial_state.generators
        self._initial_generator_state = self._generators.get_state()
        self._first_actions: list[Ints] = []

    def record_step(self, step: Step) -> None:
        if step.first_episode == 0:
            self._first_actions.append(step.actions.copy())

    def verify(self, returns: Floats) -> None:
        """Raise if the policy has learned, and warn if that is undecidable. `returns` are the summed rewards."""
        batch_size = len(self._first_actions[0])
        seeds = [self._first_seed + index for index in range(batch_size)]
        final_state = PolicyState(self._policy)
        with reserve_global_generators(), self._generators.preserve_state():
            replay = self._replay(seeds)
            if np.array_equal(replay.actions, self._first_actions):
                self._verify_row_independence(seeds, replay)
            elif self._is_explained_by_memory(final_state) or _is_significant_gain(
                replay.returns - returns[:batch_size]
            ):
                raise EvaluationLeak(_LEAK_OVER_TIME)
            else:
                warnings.warn(_INCONCLUSIVE, InputWarning, stacklevel=2)

    def _is_explained_by_memory(self, final_state: PolicyState) -> bool:
        """Whether the policy's numbers have changed, and all its sources of randomness were restored."""
        is_restorable = self._generators.is_same_set(final_state.generators) and not final_state.has_jax_keys
        return is_restorable and final_state.digest != self._initial_state.digest

    def _verify_row_independence(self, seeds: list[int], baseline: _Replay) -> None:
        """Raise if the actions in the first half of a batch change with the episodes in its second half."""
        half = len(seeds) // 2
        mixed = self._replay(seeds[:half] + [seed + len(seeds) for seed in seeds[half:]])
        # Once the other rows have drawn more or fewer random numbers, the actions may differ for that reason alone.
        is_comparable = np.cumprod(np.equal(baseline.generator_hashes, mixed.generator_hashes)).astype(bool)
        if not np.array_equal(baseline.actions[is_comparable, :half], mixed.actions[is_comparable, :half]):
            raise EvaluationLeak(_LEAK_WITHIN_BATCH)

    def _replay(self, seeds: Sequence[int]) -> _Replay:
        """Roll out these episodes as one batch, from the initial state of the generators."""
        self._generators.set_state(self._initial_generator_state)
        simulator = Simulator([self._scenario], len(seeds), quietest_reward(self._scenario))
        simulator.seed(seeds)
        observations = simulator.reset()
        state = None
        actions = []
        generator_hashes = []
        returns = np.zeros(len(seeds))
        for period in range(self._scenario.horizon):
            episode_start = np.full(len(seeds), period == 0)
            proposed, state = self._policy.predict(
                observations, state=state, episode_start=episode_start, deterministic=self._deterministic
            )
            actions.append(simulator.check_actions(proposed).copy())
            generator_hashes.append(hash(self._generators.get_state()))
            observations, rewards, _, _ = simulator.step(actions[-1])
            returns += rewards
        return _Replay(actions=np.array(actions), generator_hashes=generator_hashes, returns=returns)


def _is_significant_gain(gains: Floats) -> bool:
    stderr = gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() > stdtrit(len(gains) - 1, 1 - _FALSE_POSITIVE_RATE) * stderr)

"""The job that runs one online learner with one seed on one scenario."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsr_baselines import LPSolution
from dsr_baselines.accounting.measurement import choose_value_function, sum_regrets
from dsr_baselines.dynamic_programs.cap_search import Bracket
from dsr_bench.evaluation.training import add_provenance
from dsr_bench.execution.jobs import JobContext
from dsr_bench.methods.algorithms import Algorithm
from dsr_bench.methods.status import NOT_APPLICABLE, OK, Score
from dsr_bench.task.budget import BudgetExhausted
from dsr_bench.task.online_env import EpisodeRecorder
from dsr_gym import Scenario
from dsr_gym.evaluation.batches import built_in
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.arrays import Array, Floats, Ints
from dsr_gym.support.kernels.compilation import working_time


@dataclass(frozen=True, kw_only=True)
class LearnerScore(Score):
    """The revenue of one run of a learner.

    Attributes:
        returns: by episode, the reference minus the regrets of its actions; 0 for an episode that never began.
        periods: the number of periods that it ran of each episode.
    """

    returns: Floats = field(default_factory=lambda: np.empty(0))
    periods: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    seconds: float = 0.0


@built_in
class _ReplayPolicy:
    """Repeats a learner's actions, for consecutive batches of its episodes."""

    def __init__(self, actions: Array) -> None:
        self._actions = actions
        self._first_episode = 0
        self._period = 0

    def predict(
        self, observation: Any, state: Any = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        actions = self._actions[self._first_episode : self._first_episode + len(observation), self._period]
        self._period += 1
        if self._period == self._actions.shape[1]:
            self._first_episode += len(observation)
            self._period = 0
        return actions, None


def run_learner(
    scenario: Scenario,
    learner: Algorithm,
    episode_count: int,
    seed: int,
    context: JobContext,
    lp: LPSolution | None,
    bracket: Bracket | None,
) -> LearnerScore:
    """Run a learner, and score it by replaying its actions on the same random numbers."""
    if lp is None or not lp.value:
        reason = "the scenario is too large for any bound" if lp is None else "the optimum is 0"
        return LearnerScore(status=NOT_APPLICABLE, note=f"{reason}, so there is no share to earn")
    first_seed = derive_seed(seed, Purpose.LEARNING)
    try:
        with learner.user_code.activate() if learner.user_code else nullcontext():
            recorder = EpisodeRecorder(scenario, episode_count, first_seed, context.progress)
            function = learner.code.load()
            start_time = working_time()
            with suppress(BudgetExhausted):
                function(recorder.create_env(), episode_count, seed)
            score = add_provenance(LearnerScore(status=OK, seconds=working_time() - start_time), learner)
    except (Exception, SystemExit) as error:
        return LearnerScore.from_error(error)
    values = choose_value_function(scenario, bracket, lp)
    regrets = sum_regrets(_ReplayPolicy(recorder.actions), values, episode_count, first_seed).by_episode
    returns = np.where(recorder.episode_lengths > 0, values.value - regrets, 0)
    return replace(score, returns=returns, periods=recorder.episode_lengths)

"""The work that a fork server does once, so that no child process has to."""

from typing import Any

import numpy as np

from dsr_baselines import solve_lp
from dsr_baselines.bounds.reference_bracket import reference_bracket
from dsr_bench.evaluation import learning, training  # noqa: F401
from dsr_bench.evaluation.episodes import EvaluationConfig, EvaluationEpisodes
from dsr_bench.evaluation.evaluate import evaluate_policy
from dsr_bench.methods.registry import PolicyContext
from dsr_bench.methods.specs import create_tiny_scenario
from dsr_bench.provenance import get_imported_versions
from dsr_gym import DSREnv, DSRVectorEnv
from dsr_gym.support.arrays import Array

PRELOAD = (f"{__name__}:warm_up",)


class _IdlePolicy:
    def predict(
        self, observation: Any, state: Any = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        return np.zeros(len(observation), dtype=np.int64), None


def warm_up() -> None:
    """Load the kernels of a training's environments and of its evaluation, and look up the libraries' versions."""
    scenario = create_tiny_scenario()
    envs: list[Any] = [DSREnv(scenario), DSRVectorEnv(2, scenario)]
    for env in envs:
        env.reset(seed=0)
        env.step(env.action_space.sample())
    # HiGHS would start threads, which do not survive a fork.
    lp = solve_lp(scenario, "decomposition")
    config = EvaluationConfig(episodes=4, seed=0, epsilon=0.1)
    for bracket in (reference_bracket(scenario, lp), None):
        evaluate_policy(_IdlePolicy(), EvaluationEpisodes(PolicyContext(scenario, lp=lp, bracket=bracket), config))
    get_imported_versions()

"""Evaluating a training's checkpoints."""

import warnings
from collections.abc import Callable

from dsr_bench.evaluation.episodes import EvaluationEpisodes
from dsr_bench.evaluation.policy_state import PolicyNotCopyable, copy_policy
from dsr_bench.methods.specs import prepare_policy
from dsr_bench.methods.status import describe_error
from dsr_gym import InputWarning, Policy, Scenario
from dsr_gym.sb3_models.adapter import find_sb3_objects, is_sb3_model, is_sb3_network
from dsr_gym.support.kernels.compilation import working_time


class CheckpointEvaluator:
    """Evaluates a copy of each checkpoint on the first evaluation episodes.

    Attributes:
        seconds: the time spent on checkpoints, which does not count as training time.
    """

    def __init__(self, episodes: EvaluationEpisodes) -> None:
        self.seconds = 0.0
        self._episodes = episodes
        self._estimates: dict[int, Callable[[], float]] = {}
        self._is_disabled = False

    def evaluate(self, policy: object, steps_used: int) -> None:
        """Evaluate a checkpoint. An error never ends the training."""
        if self._is_disabled:
            return
        start_time = working_time()
        try:
            with copy_policy(policy) as policy_copy:
                prepared = prepare_trained_policy(policy_copy, self._episodes.scenario, "task.checkpoint must be given")
                self._estimates[steps_used] = self._episodes.roll_out_checkpoint(prepared)
        except PolicyNotCopyable as error:
            self._is_disabled = True
            self._estimates.clear()
            message = (
                f"this training has no learning curve, because its policy cannot be copied ({error}); pass "
                "task.checkpoint a policy without that object"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        except Exception as error:
            self._estimates[steps_used] = lambda: 0.0
            message = f"a checkpoint failed, and counts as earning nothing: {describe_error(error)}"
            warnings.warn(message, InputWarning, stacklevel=2)
        self.seconds += working_time() - start_time

    def get_curve(self, final_steps: int) -> list[tuple[int, float]]:
        """Return the steps and the revenue of each checkpoint before `final_steps`, once the ledger is settled."""
        return [(steps, estimate()) for steps, estimate in self._estimates.items() if steps < final_steps]


def prepare_trained_policy(policy: object, scenario: Scenario, requirement: str) -> Policy:
    """Check a trainer's policy, and adapt it to plain observations. `requirement` begins the error message."""
    if is_sb3_network(policy):
        raise TypeError(f"{requirement} the SB3 model itself: `model.policy` does not show the training's wrappers")
    sb3_objects = find_sb3_objects(policy)
    if sb3_objects and not any(map(is_sb3_model, sb3_objects)):
        message = "this policy holds an SB3 network without its model, so it gets plain observations"
        warnings.warn(message, InputWarning, stacklevel=2)
    return prepare_policy(policy, scenario, requirement)

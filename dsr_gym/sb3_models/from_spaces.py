"""Telling a model's wrappers from its observation space, where they cannot be seen themselves, as in a zip."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from dsr_gym.sb3_models.preparation import NEEDS_SCENARIO, Stack, Stage, reshape_batch
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.observations import space_for_queues
from dsr_gym.support.arrays import Array, Ints
from dsr_gym.wrappers.scenario_features import extended_space, with_scenario


class Inputs(NamedTuple):
    """What a model takes as its observation.

    Attributes:
        longest: the bound on each queue that the model was trained with.
        sees_scenario: whether a frame has the scenario's parameters after the plain observation.
        frames: how many of the latest observations are stacked.
        pads_with_zeros: whether a stack begins empty, as SB3's does, or full of its first frame, as Gymnasium's.
        shape: that of the whole observation.
    """

    longest: Ints
    sees_scenario: bool
    frames: int
    pads_with_zeros: bool
    shape: tuple[int, ...]

    def are_rescaled(self, scenario: Scenario | None) -> bool:
        """Whether the inputs are rescaled. Bounds of 1 on every queue show that, unless an episode has one period."""
        return bool(self.longest.max() == 1) and (scenario is None or scenario.horizon > 1)

    def plain_parts(self, observations: Array, frames: int) -> Array:
        """The plain observation of each frame, one a row."""
        return observations.reshape(len(observations) * frames, -1)[:, : len(self.longest) + 2]

    def describe(self) -> list[str]:
        words = ["sees the scenario's parameters"] if self.sees_scenario else []
        if self.frames > 1:
            padding = "zeros" if self.pads_with_zeros else "the first observation, which is Gymnasium's default"
            words.append(f"{self.frames} frames are stacked, padded with {padding}")
        return words

    def stages(self, scenario: Scenario | None, normalizer: Any = None) -> tuple[Stage, ...]:
        """The stages that give these inputs. A `VecNormalize` shows by its shape whether it came before the stack."""
        stages: list[Stage] = [partial(append_scenario, scenario)] if self.sees_scenario else []
        if self.frames > 1:
            stages.append(Stack(self.frames, padding=0.0 if self.pads_with_zeros else None))
        if self.frames > 1 or len(self.shape) > 1:
            stages.append(partial(reshape_batch, shape=self.shape))
        if normalizer is not None and normalizer.norm_obs:
            comes_last = normalizer.observation_space.shape == self.shape
            stages.insert(len(stages) if comes_last else int(self.sees_scenario), normalizer.normalize_obs)
        return tuple(stages)


def append_scenario(scenario: Scenario | None, batch: Array) -> Array:
    if scenario is None:
        raise ValueError(NEEDS_SCENARIO)
    return with_scenario(batch, scenario)


def read_inputs(owner: Any) -> Inputs | None:
    """Read the spaces of a model or an environment. Each wrapper lays the bounds out in its own way.

    This is None for spaces that no wrapper that we know would give.
    """
    space = owner.observation_space
    actions = owner.action_space
    if not (isinstance(space, spaces.Box) and isinstance(actions, spaces.Discrete) and actions.start == 0):
        return None
    n = int(actions.n) - 1
    high = space.high.ravel()
    if n < 1 or space.low.any() or not np.isfinite(high).all():
        return None
    for sees_scenario in (False, True):
        width = len(_frame_bounds(np.ones(n), sees_scenario))
        frames, rest = divmod(len(high), width)
        if rest or not frames:
            continue
        # SB3 repeats each bound, and Gymnasium the whole frame.
        for by_sb3, repeat in ((True, np.repeat), (False, np.tile)):
            longest = high[::frames][:n] if by_sb3 else high[:n]
            if np.array_equal(high, repeat(_frame_bounds(longest, sees_scenario), frames)):
                return Inputs(
                    longest=longest.astype(np.int64),
                    sees_scenario=sees_scenario,
                    frames=frames,
                    pads_with_zeros=by_sb3,
                    shape=space.shape,
                )
    return None


def _frame_bounds(longest: Array, sees_scenario: bool) -> Array:
    plain: Any = space_for_queues(longest)
    frame: Any = extended_space(plain) if sees_scenario else plain
    return frame.high

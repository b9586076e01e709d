"""A model behind its preparation. One from a trainer, one in memory and one from a zip are all played this way."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsr_gym.sb3_models.preparation import Preparation, are_plain
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.observations import ELAPSED_COLUMN
from dsr_gym.support.arrays import Array


class AdaptedModel:
    """An SB3 model that takes the plain observation, whatever it was trained on.

    With `accepts_prepared`, an observation that is prepared already passes unchanged. Other attributes are the model's.

    Attributes:
        original_model: the constructor's argument. It differs from `model` if the network was rebuilt at another size.
        preparation: what is applied to observations and actions.
        normalizer, statistics_path: for a zip, the `VecNormalize` that is applied, and its file.
    """

    def __init__(
        self,
        model: Any,
        preparation: Preparation,
        scenario: Scenario | None,
        normalizer: Any = None,
        statistics_path: str | None = None,
        accepts_prepared: bool = True,
    ) -> None:
        self.model = model
        self.original_model = model
        self._accepts_prepared = accepts_prepared
        self.normalizer = normalizer
        self.statistics_path = statistics_path
        self.preparation = preparation
        self._scenario = scenario
        self._last_state: Any = None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
        **options: Any,
    ) -> tuple[Array, Any]:
        """Prepare the observation, and ask the model.

        The state holds any stacked frames. Without one, a row goes on from the last call, if it is the next period.
        """

        def ask(seen: Array, own_state: Any, starting: Array | None) -> tuple[Array, Any]:
            return self.model.predict(seen, own_state, starting, deterministic, **options)

        plain = np.asarray(observation)
        if self._accepts_prepared and self._is_prepared(plain):
            actions, state = ask(observation, state, episode_start)
            return self.preparation.act(actions), state
        batch = np.atleast_2d(plain).astype(np.float32)
        if self.preparation.has_stacks:
            actions, state = self._ask_with_stacks(ask, batch, state, episode_start)
        else:
            seen, _ = self.preparation.observe(batch, [], np.ones(len(batch), dtype=bool))
            actions, state = ask(seen, state, episode_start)
        return self.preparation.act(actions).reshape(plain.shape[:-1]), state

    def _is_prepared(self, observation: Array) -> bool:
        """Whether an observation is already in the form that the model takes."""
        shape = self.model.observation_space.shape
        if shape == (self.model.action_space.n + 1,) or (self._scenario and shape == (self._scenario.n_services + 2,)):
            return not are_plain(np.atleast_2d(observation))
        # A batch of plain observations can have the shape of one stack. For a named scenario, it is the batch.
        is_batch = self._scenario is not None and len(shape) == observation.ndim == 2
        return observation.shape[-len(shape) :] == shape and not is_batch

    def _ask_with_stacks(
        self, ask: Callable[..., tuple[Array, Any]], batch: Array, state: Any, episode_start: Array | None
    ) -> tuple[Array, Any]:
        """Ask a model that sees several frames. The state is the stacks, the model's own, and the time elapsed."""
        *stacks, own_state, last_elapsed = state or self._last_state or (None, np.empty(0))
        elapsed = batch[:, ELAPSED_COLUMN].copy()
        if len(last_elapsed) == len(batch):
            starting = elapsed <= last_elapsed
            if state is None and self._scenario:
                starting |= np.rint((elapsed - last_elapsed) * self._scenario.horizon) > 1
            if episode_start is not None:
                starting |= np.asarray(episode_start, dtype=bool)
        else:
            stacks = []
            own_state = None
            starting = np.ones(len(batch), dtype=bool)
        seen, stacks = self.preparation.observe(batch, stacks, starting)
        actions, own_state = ask(seen, own_state, starting)
        self._last_state = (*stacks, own_state, elapsed)
        return actions, self._last_state

    def __getattr__(self, name: str) -> Any:
        # `model` itself is missing while a copy is being made.
        if name == "model" or name.startswith("__"):
            raise AttributeError(name)
        if name == "policy" and self.normalizer is not None and not self.preparation.has_stacks:
            raise AttributeError("the bare policy would misread plain observations; if you mean it, use .model.policy")
        return getattr(self.model, name)

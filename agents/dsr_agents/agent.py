"""A trained network as a policy."""

import copy
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from dsr_agents.networks.actor_critic import Actor, reward_unit
from dsr_agents.networks.any_scenario import GeneralNetwork
from dsr_agents.torch_state import one_torch_thread
from dsr_baselines.applicability import require_expected_rewards
from dsr_gym import Scenario, load_scenario
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations, read_observation
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.seed_ranges import Purpose, generator
from dsr_gym.support.arrays import Array, Floats
from dsr_gym.support.read_only import ReadOnly


class Agent:
    """A trained network as a policy for one scenario. Get one from `train` or `load`.

    Args:
        network: the trained network.
        scenario: the scenario that the agent plays.
        samples: whether its scores are log-odds to sample from; those of DQN are not.
        seed: the random seed for sampled actions.
    """

    scenario = ReadOnly(load_scenario)

    def __init__(self, network: Actor, scenario: Scenario, samples: bool = True, seed: int = 0) -> None:
        self._scenario = scenario
        self._network = network
        self._model = model_of(scenario)
        self._rng = generator(seed, Purpose.POLICY) if samples else None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """Choose the service to recommend, from 1, or 0 for none.

        Args:
            observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).
            state, episode_start: accepted as in stable-baselines3, and not used.
            deterministic: take the best-scoring action. Otherwise PPO and A2C sample one.

        Returns:
            The action, or one for each observation of the batch; and None, as it has no state.
        """
        seen = self._read(observation)
        scores = self._scores(seen)
        if self._rng and not deterministic:
            scores = scores + self._rng.gumbel(size=scores.shape)
        return seen.shaped(scores.argmax(axis=1)), None

    def action_probabilities(self, observation: Any) -> Floats:
        """The chance of each action when `predict` samples. For DQN, which does not sample, the best action has 1.

        Args:
            observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).

        Returns:
            An array of shape (n + 1,), or (batch, n + 1). Its first entry is for recommending nothing.
        """
        seen = self._read(observation)
        scores = self._scores(seen).astype(float)
        if self._rng:
            chances = softmax(scores, axis=1)
        else:
            chances = (np.arange(scores.shape[1]) == scores.argmax(axis=1, keepdims=True)).astype(float)
        return chances[0] if seen.single else chances

    def action_values(self, observation: Any) -> Floats:
        """Each action's estimated Q-value minus that of recommending nothing, in units of revenue. Only DQN has them.

        Args:
            observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).

        Returns:
            An array of shape (n + 1,), or (batch, n + 1).
        """
        if self._rng:
            raise ValueError("only a DQN agent has action values; PPO and A2C have action_probabilities")
        seen = self._read(observation)
        values = self._scores(seen).astype(float) * reward_unit(self._model)
        return values[0] if seen.single else values

    def for_scenario(self, scenario: ScenarioLike) -> "Agent":
        """The same agent as a policy for another scenario. It must have been trained on a list, or on random ones.

        Args:
            scenario: a built-in name, a path, a dict or a `Scenario`.
        """
        if not isinstance(self._network, GeneralNetwork):
            raise ValueError("this agent was trained on one scenario; train on a list to get one that plays others")
        other = copy.copy(self)
        other._scenario = load_scenario(scenario)
        other._model = model_of(other._scenario)
        require_expected_rewards(other._model, "a general agent")
        return other

    def _read(self, observation: Any) -> ParsedObservations:
        return read_observation(observation, self._model.n_services, self._model.horizon)

    def _scores(self, seen: ParsedObservations) -> Array:
        with torch.inference_mode(), one_torch_thread():
            scores = self._network.scores(self._model, seen).numpy()
        # Otherwise `argmax` would quietly choose the first action without a score.
        if not np.isfinite(scores.max(axis=1)).all():
            raise ValueError("the agent's scores are not finite, so its training diverged; lower learning_rate")
        return scores


@built_in
class BuiltInAgent(Agent):
    """A pretrained agent, or one in validation. Others are played with the precautions for users' policies."""

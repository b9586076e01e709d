"""The network for any scenario: one small network, shared by the entries of a shortlist."""

import torch
from torch import Tensor, nn

from dsr_agents.networks.actor_critic import ActorCritic, layers, silent
from dsr_agents.networks.congestion_features import CONGESTION_FEATURES
from dsr_agents.networks.crowd_features import CROWD_SUMS, CROWDS_OVERALL, PER_CROWD
from dsr_agents.networks.shortlist_features import EXISTS, LENGTH, OVERALL, PER_SERVICE
from dsr_agents.networks.shortlist_view import Sight, view_of
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.model_arrays import ModelArrays

_NEVER = -1e9


class GeneralNetwork(ActorCritic):
    """Scores the entries of a shortlist. Its critic weighs the sums that follow the features in an observation."""

    def __init__(self, width: int, sight: Sight) -> None:
        super().__init__()
        self._sight = sight
        self._overall = OVERALL + CROWDS_OVERALL * sight.crowds
        per_entry = PER_SERVICE + PER_CROWD * sight.crowds
        sums = CONGESTION_FEATURES + CROWD_SUMS * sight.crowds
        self._features = self._overall + LENGTH * per_entry
        self.context = nn.Sequential(layers(self._overall, width), nn.Linear(width, width))
        self.entry = nn.Linear(per_entry, width, bias=False)
        self.actor = nn.Sequential(nn.ReLU(inplace=True), layers(width, width), silent(width, 1))
        self.critic = nn.Sequential(layers(self._overall, width, width), silent(width, sums))

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        weights = self.critic(observation[:, : self._overall])
        sums = observation[:, self._features :]
        value = (weights * sums).sum(1, keepdim=True)
        return self._score(observation), value

    def scores(self, model: ModelArrays, seen: ParsedObservations) -> Tensor:
        view = view_of(model, seen, self._sight)
        listed = self._score(torch.from_numpy(view.features))
        scores = torch.full((len(listed), model.n_services + 1), _NEVER)
        scores.scatter_(1, torch.from_numpy(view.actions), listed[:, 1:])
        scores[:, 0] = listed[:, 0]
        return scores

    def _score(self, features: Tensor) -> Tensor:
        """The score 0 for recommending nothing, and then one for each entry, (B, LENGTH + 1)."""
        overall = features[:, : self._overall]
        entries = features[:, self._overall : self._features].reshape(len(features), LENGTH, -1)
        scores = self.actor(self.entry(entries) + self.context(overall)[:, None]).squeeze(2)
        return nn.functional.pad(scores.masked_fill(entries[:, :, EXISTS] == 0, _NEVER), (1, 0))

"""A model that was trained behind `ObserveServices`, as a policy for a scenario of any size."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from dsr_gym.sb3_models.adapted_model import AdaptedModel
from dsr_gym.sb3_models.preparation import NEEDS_SCENARIO, Preparation
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.observations import action_space, longest_queues
from dsr_gym.support.arrays import Array
from dsr_gym.support.object_graph import has_base
from dsr_gym.support.wording import counted
from dsr_gym.wrappers.service_features import SERVICE_FEATURES, SHARED_FEATURES, by_service, services_space

_QUEUE = SERVICE_FEATURES.index("queue")
_PERIODS_LEFT = SHARED_FEATURES.index("periods_left")
CHANGED_FEATURES = (
    "this model was trained on changed features of ObserveServices, as under VecNormalize, and would misread the raw "
    "ones; scale them inside its network, or return a policy with `applies_wrappers = True` whose predict makes the "
    "same change to the output of by_service"
)


class TooManyServices(ValueError):
    """A network's weights fit only the number of services that it was trained with."""


class SharedModel(AdaptedModel):
    """An SB3 model that reads `by_service`, and takes the plain observation.

    A smaller scenario is padded, as it was in training. For a larger one, the network is built again at that size.
    """

    def __init__(self, model: Any, scenario: Scenario | None) -> None:
        super().__init__(model, Preparation(), scenario)
        if scenario is not None and scenario.n_services > trained_services(model):
            self.model = _resized(model, scenario)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
        **options: Any,
    ) -> tuple[Array, Any]:
        """Ask the model. A dictionary from `by_service` or from a wrapper passes as it is."""
        if isinstance(observation, dict):
            seen = observation
        elif self._scenario is None:
            raise ValueError(NEEDS_SCENARIO)
        else:
            seen = by_service(observation, self._scenario)
        seen = _padded(seen, trained_services(self.model))
        if is_maskable(self.model):
            options = {"action_masks": seen["mask"]} | options
        actions, state = self.model.predict(seen, state, episode_start, deterministic, **options)
        exists = np.take_along_axis(seen["mask"], np.asarray(actions)[..., None], axis=-1)[..., 0]
        return np.where(exists, actions, 0), state


def reads_services(owner: Any) -> bool:
    """Whether a model or an environment has exactly the spaces of `ObserveServices`."""
    space = owner.observation_space
    if not isinstance(space, spaces.Dict) or not isinstance(services := space.spaces.get("services"), spaces.Box):
        return False
    if len(services.shape) != 2:
        return False
    return space == services_space(services.high[:, _QUEUE]) and owner.action_space == action_space(services.shape[0])


def trained_services(model: Any) -> int:
    """The number of services in its spaces, with any padding."""
    return int(model.action_space.n) - 1


def has_seen_changed_features(model: Any) -> bool:
    """Whether the last observations that the model has kept from its training are not such as `by_service` gives."""
    seen = getattr(model, "_last_obs", None)
    if not isinstance(seen, dict):
        return False
    counts = np.append(seen["services"][..., _QUEUE], seen["shared"][..., _PERIODS_LEFT])
    return bool((counts % 1).any()) or any(values.min() < 0 for values in seen.values())


def is_maskable(model: Any) -> bool:
    return has_base(getattr(model, "policy", model), "sb3_contrib", "MaskableActorCriticPolicy")


def _padded(seen: dict[str, Array], n_services: int) -> dict[str, Array]:
    """An observation from `by_service`, filled up to `n_services` with services that are masked."""
    missing = n_services - seen["services"].shape[-2]
    if missing <= 0:
        return seen
    batch_axes = [(0, 0)] * (seen["mask"].ndim - 1)
    return {
        "services": np.pad(seen["services"], [*batch_axes, (0, missing), (0, 0)]),
        "shared": seen["shared"],
        "mask": np.pad(seen["mask"], [*batch_axes, (0, missing)]),
    }


def _resized(model: Any, scenario: Scenario) -> Any:
    """A copy with the scenario's spaces. A layer whose size depends on them then refuses the trained weights."""
    import torch

    resized = copy.copy(model)
    resized.observation_space = services_space(longest_queues(scenario))
    resized.action_space = action_space(scenario.n_services)
    try:
        with torch.random.fork_rng(devices=[]):
            sizes = (resized.observation_space, resized.action_space)
            resized.policy = model.policy_class(*sizes, model.lr_schedule, **model.policy_kwargs).to(model.device)
            resized.policy.load_state_dict(model.policy.state_dict())
            seen = by_service(scenario.observation(), scenario)
            resized.policy.predict(seen, deterministic=True)
    except Exception as error:
        # The network is the user's code, which can raise anything.
        cause = " ".join(str(error).split())
        raise TooManyServices(
            f"this model was trained with up to {counted(trained_services(model), 'service')}, and its network cannot "
            f"be built for the {scenario.n_services:,} of {scenario.name!r} ({type(error).__name__}: {cause:.160}); "
            "share its layers between the services, or train it on a list with a scenario of this size"
        ) from None
    return resized

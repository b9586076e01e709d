"""Adapt a policy to plain observations, or raise an error if its SB3 model would be evaluated incorrectly."""

import inspect
import sys
from typing import Any

import gymnasium as gym

from dsr_gym.sb3_models.adapted_model import AdaptedModel
from dsr_gym.sb3_models.from_spaces import append_scenario
from dsr_gym.sb3_models.from_wrappers import build_preparation, check_raw_features
from dsr_gym.sb3_models.preparation import REMEDY
from dsr_gym.sb3_models.shared_model import SharedModel, reads_services
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.lookup import ScenarioLike, load_scenario
from dsr_gym.scenario.observations import action_space
from dsr_gym.support.object_graph import ObjectGraph, has_base

_SB3_PACKAGES = ("stable_baselines3.", "sb3_contrib.", "sbx.")


def adapt_policy(policy: Any, scenario: Scenario) -> Any:
    """Return a policy for plain observations: an SB3 model behind its training wrappers, or else `policy` itself.

    Raises:
        ValueError: if a wrapper is unsupported, or if a user's own `predict` would bypass the wrappers of a model.
    """
    if "stable_baselines3" not in sys.modules or isinstance(policy, AdaptedModel):
        return policy
    if has_library_predict(policy):
        return _adapt_model(policy, scenario, accepts_prepared=True)
    _check_held_models(policy, scenario)
    return policy


def apply_wrappers(model: Any, scenario: ScenarioLike | None = None) -> Any:
    """Return a policy that takes plain observations, and passes them through the training wrappers of an SB3 model.

    Use it in place of the model inside a policy with its own `predict`. For a model with a frame stack, call its
    `predict` exactly once per period, with the whole batch. An unsupported wrapper raises `ValueError`.

    Args:
        model: a stable-baselines3 model with its training environment. It is not copied or modified.
        scenario: the scenario to evaluate on. Required only for a model under `ObserveScenario` or `ObserveServices`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from stable_baselines3.common.vec_env import VecFrameStack
        >>> from dsr_agents import make_vec_env
        >>> model = PPO("MlpPolicy", VecFrameStack(make_vec_env("bistros", 2), 3))
        >>> actions, state = apply_wrappers(model).predict(make_vec_env("bistros", 5).reset())
        >>> actions.shape
        (5,)
    """
    if isinstance(model, AdaptedModel):
        return model
    if not is_sb3_model(model):
        raise TypeError(f"model must be a stable-baselines3 algorithm such as PPO, got {type(model).__name__}")
    adapted = _adapt_model(model, None if scenario is None else load_scenario(scenario), accepts_prepared=False)
    if scenario is None and _needs_scenario(adapted):
        raise ValueError("this model observes the scenario's parameters; call apply_wrappers(model, scenario)")
    return adapted


def is_sb3_model(value: object) -> bool:
    return has_base(value, "stable_baselines3", "BaseAlgorithm")


def is_sb3_network(value: object) -> bool:
    """Whether `value` is the `policy` attribute of a model, which has no reference to the wrappers."""
    return has_base(value, "stable_baselines3", "BasePolicy")


def has_library_predict(policy: Any) -> bool:
    """Whether `policy` is an SB3 model or network, adapted or not, whose `predict` is not overridden."""
    if isinstance(policy, AdaptedModel):
        policy = policy.model
    return _is_sb3_object(policy) and str(getattr(policy.predict, "__module__", "")).startswith(_SB3_PACKAGES)


def find_sb3_objects(policy: object) -> list[Any]:
    """Return the SB3 models and networks that `policy` is or holds, except those inside an `AdaptedModel`."""
    return list(filter(_is_sb3_object, ObjectGraph(policy, _is_leaf).objects))


def _adapt_model(model: Any, scenario: Scenario | None, accepts_prepared: bool) -> Any:
    if reads_services(model):
        check_raw_features(model)
        return SharedModel(model, scenario)
    preparation, _ = build_preparation(model, scenario)
    if scenario is not None and model.action_space != action_space(scenario.n_services):
        raise ValueError(
            f"this model acts in {model.action_space!s:.40}, but {scenario.name!r} has "
            f"{action_space(scenario.n_services)}. If a wrapper made that difference, {REMEDY}"
        )
    if not preparation.is_needed:
        return model
    return AdaptedModel(model, preparation, scenario, accepts_prepared=accepts_prepared)


def _needs_scenario(policy: Any) -> bool:
    stages = policy.preparation.stages if isinstance(policy, AdaptedModel) else ()
    return isinstance(policy, SharedModel) or any(getattr(stage, "func", None) is append_scenario for stage in stages)


def _check_held_models(policy: Any, scenario: Scenario) -> None:
    """Raise `ValueError` if `policy` holds a model that needs wrappers, and does not declare that it applies them."""
    objects = ObjectGraph(policy, lambda value: _is_leaf(value) or _declares_wrappers(value)).objects
    # A policy that calls `apply_wrappers(model)`, as in its `__init__`, refers to the original model too.
    adapted_ids = {id(value.original_model) for value in objects if type(value) in (AdaptedModel, SharedModel)}
    for model in filter(is_sb3_model, objects):
        if id(model) in adapted_ids or _declares_wrappers(model):
            continue
        if cause := _describe_required_wrappers(model, scenario):
            raise ValueError(
                f"{type(policy).__name__} has its own predict, which receives plain observations, and holds an SB3 "
                f"model {cause}. Use dsr_agents.apply_wrappers(model) in place of the model, or set "
                "`applies_wrappers = True` on the policy if its predict applies the wrappers itself"
            )


def _describe_required_wrappers(model: Any, scenario: Scenario) -> str | None:
    """Return why `model` cannot be called on plain observations, as a relative clause, or None if it can."""
    if reads_services(model):
        return "that was trained under ObserveServices"
    try:
        _, wrapper_names = build_preparation(model, scenario)
    except ValueError as error:
        return f"that cannot be evaluated directly ({error})"
    return f"that was trained under {', '.join(wrapper_names)}" if wrapper_names else None


def _declares_wrappers(value: object) -> bool:
    # A static lookup runs no `__getattr__` or property of the user's.
    return inspect.getattr_static(value, "applies_wrappers", False) is True


def _is_sb3_object(value: object) -> bool:
    return is_sb3_model(value) or is_sb3_network(value)


def _is_leaf(value: object) -> bool:
    """Whether the search for models skips the content of `value`."""
    value_type = type(value)
    is_env = issubclass(value_type, gym.Env | gym.vector.VectorEnv) or has_base(value, "stable_baselines3", "VecEnv")
    # The harness's objects, such as a training task, refer to checkpoints that are no part of the policy.
    is_harness_object = str(value_type.__module__).startswith("dsr_bench.")
    is_adapted = value_type in (AdaptedModel, SharedModel)
    return _is_sb3_object(value) or is_adapted or is_harness_object or (is_env and not hasattr(value_type, "predict"))

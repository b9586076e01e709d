"""Derive the preparation of a model in memory from the wrappers of its environment."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from dsr_gym.sb3_models.from_spaces import append_scenario, read_inputs
from dsr_gym.sb3_models.preparation import REMEDY, Preparation, Stage, are_plain
from dsr_gym.sb3_models.shared_model import CHANGED_FEATURES, has_seen_changed_features, is_maskable
from dsr_gym.sb3_models.supported_wrappers import SERVICES_WRAPPERS, EnvInfo, inspect_vec_env
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.observations import QUEUE_COLUMNS, action_space
from dsr_gym.support.arrays import Array
from dsr_gym.support.errors import InputWarning


def build_preparation(model: Any, scenario: Scenario | None) -> tuple[Preparation, list[str]]:
    """Return the preparation that reproduces the wrappers of `model`, and the names of those that it applies.

    Raises:
        ValueError: if a wrapper is unsupported, or if the model's last observations contradict the preparation.
    """
    normalizer = _get_normalizer(model)
    base, wrappers = _inspect_supported_env(model)
    if any(wrapper.name in SERVICES_WRAPPERS for wrapper in wrappers):
        raise ValueError(CHANGED_FEATURES)

    if getattr(model, "env", None) is None:
        stages = _infer_stages(model, model, scenario, normalizer)
    elif base is None:
        stages = _infer_stages(model, model.env.unwrapped, scenario)
    elif base.is_built_in and _has_plain_shape(base):
        stages = []
    else:
        stages = _infer_stages(model, base, scenario)
    names = ["a frame stack, ObserveScenario or VecNormalize"] if stages else []
    for wrapper in wrappers:
        if wrapper.stage is not None:
            needs_scenario = wrapper.stage is append_scenario  # type: ignore[comparison-overlap]
            stages.append(partial(append_scenario, scenario) if needs_scenario else wrapper.stage)
            names.append(wrapper.name)

    is_normalized = any(getattr(stage, "__name__", None) == "normalize_obs" for stage in stages)
    last_observations = _get_last_observations(model)
    if not is_normalized and last_observations is not None and not are_plain(last_observations):
        raise ValueError(
            "this model was trained on changed observations, as under VecNormalize, and would misread plain ones; "
            "load it with env= set to that VecNormalize, or with dsr_agents.load(path, allow_pickle=True) beside "
            f"its vecnormalize.pkl, or {REMEDY}"
        )
    if normalizer is None and may_be_normalized(model):
        _warn("may have been trained under VecNormalize, and gets plain observations; dsr_agents.load can tell")
    return Preparation(tuple(stages)), names


def check_raw_features(model: Any) -> None:
    """Raise `ValueError` unless a model with the spaces of `ObserveServices` was trained on its unchanged output."""
    normalizer = _get_normalizer(model)
    if has_seen_changed_features(model) or (normalizer is not None and normalizer.norm_obs):
        raise ValueError(CHANGED_FEATURES)
    if any(wrapper.stage is not None for wrapper in _inspect_supported_env(model).wrappers):
        raise ValueError(CHANGED_FEATURES)
    if getattr(model, "env", None) is None and may_be_normalized(model):
        _warn("may have been trained under VecNormalize, and gets raw features")


def may_be_normalized(model: Any) -> bool:
    """Whether a trained model that has lost its last observations, as in `load(path, env=...)`, may be normalized."""
    is_trained = bool(getattr(model, "num_timesteps", 0))
    # On-policy algorithms keep original observations only under `VecNormalize`; the others always do.
    return is_trained and model._last_obs is None and model._last_original_obs is not None


def _inspect_supported_env(model: Any) -> EnvInfo:
    """Describe the model's first environment. Raise `ValueError` if any has an unsupported wrapper or mask."""
    if getattr(model, "env", None) is None:
        return EnvInfo(None, [])
    env_infos = inspect_vec_env(model.env)
    for base, wrappers in env_infos:
        mask_sources = [layer.name for layer in (base, *wrappers) if layer is not None and layer.has_custom_masks]
        if mask_sources and is_maskable(model):
            raise ValueError(
                f"this model was trained with the action masks of {mask_sources[-1]}, which evaluation cannot "
                "compute; return a policy with `applies_wrappers = True` whose predict computes them from the "
                "observation and calls model.predict(..., action_masks=masks)"
            )
        if unsupported_names := [wrapper.name for wrapper in wrappers if not wrapper.is_supported]:
            raise ValueError(
                f"this model was trained under an unsupported wrapper: {', '.join(unsupported_names)}. If it changes "
                f"only rewards or info, set `changes_only_rewards = True` on its class; otherwise {REMEDY}"
            )
    if env_infos[0].base is None:
        if is_maskable(model):
            raise ValueError(
                "this model's action masks cannot be verified, because its SubprocVecEnv is closed; leave it open, or "
                "return a policy with `applies_wrappers = True` whose predict passes the masks to the model"
            )
        _warn(
            "is evaluated without the wrappers inside its SubprocVecEnv, which is closed; leave it open to check them"
        )
    return env_infos[0]


def _get_normalizer(model: Any) -> Any:
    """Return the model's `VecNormalize`, or None."""
    return model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None


def _get_last_observations(model: Any) -> Array | None:
    """Return `model._last_obs` with one row per frame, or None if it is missing or has an unknown layout."""
    observations = getattr(model, "_last_obs", None)
    if not isinstance(observations, np.ndarray):
        return None
    if inputs := read_inputs(model):
        return inputs.plain_parts(observations, inputs.frames)
    return observations if _has_plain_shape(model) else None


def _has_plain_shape(owner: Any) -> bool:
    """Whether the spaces of a model or an environment have the shapes of `DSR-v0`, for any number of services."""
    service_count = int(getattr(owner.action_space, "n", 0)) - 1
    has_plain_actions = service_count > 0 and owner.action_space == action_space(service_count)
    return has_plain_actions and owner.observation_space.shape == (service_count + 2,)


def _infer_stages(model: Any, owner: Any, scenario: Scenario | None, normalizer: Any = None) -> list[Stage]:
    """Infer the stages from the spaces of `owner`: the model, or an environment whose wrappers cannot be listed."""
    space = owner.observation_space
    inputs = read_inputs(owner)
    if inputs is None and not _has_plain_shape(owner):
        raise ValueError(
            f"this model takes observations of shape {space.shape} and acts in {owner.action_space!s:.40}, which are "
            f"not the spaces of DSR-v0. If a wrapper changed them, {REMEDY}"
        )
    observations = _get_last_observations(model)
    # Empty queues look plain under almost any transformation.
    is_plain = observations is not None and are_plain(observations) and observations[:, QUEUE_COLUMNS].any()
    if not is_plain and (inputs is None or inputs.are_rescaled(scenario)):
        raise ValueError(
            f"this model takes observations in {space!s:.90}, so a wrapper such as NormalizeObservation changed them "
            f"in training, and it would misread plain ones; {REMEDY}"
        )
    if inputs is None:
        return [normalizer.normalize_obs] if normalizer is not None and normalizer.norm_obs else []
    return list(inputs.stages(scenario, normalizer))


def _warn(text: str) -> None:
    warnings.warn(f"this model {text}", InputWarning, stacklevel=2)

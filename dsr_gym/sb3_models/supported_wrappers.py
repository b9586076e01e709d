"""The supported wrappers, and how to list the wrappers of a model's `VecEnv`."""

import inspect
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym

from dsr_gym.sb3_models.from_spaces import append_scenario
from dsr_gym.sb3_models.preparation import Stack, Stage, reshape_batch
from dsr_gym.support.object_graph import OUR_PACKAGES

# Library wrappers that change neither observations nor actions. Most reward wrappers pass `_is_pass_through` instead.
_NEUTRAL_WRAPPERS = (
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "RecordTotals", "VecRecordTotals"),
    *("TimeLimit", "Autoreset", "OrderEnforcing", "PassiveEnvChecker", "VecCheckNan", "NormalizeReward"),
    *("RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering", "AddWhiteNoise", "ObstructView"),
)
SERVICES_WRAPPERS = ("ObserveServices", "VecObserveServices")
_LIBRARY_PACKAGES = ("stable_baselines3", "gymnasium", *OUR_PACKAGES)
_PROBE_RESULT_ATTRIBUTE = "dsr_env_info"


class WrapperInfo(NamedTuple):
    """A picklable description of a wrapper.

    Attributes:
        stage: the wrapper's transformation of observations, if any. `append_scenario` is not yet bound to a scenario.
        has_custom_masks: whether the wrapper supplies `action_masks`.
    """

    name: str
    is_supported: bool
    stage: Stage | None = None
    has_custom_masks: bool = False


class BaseEnvInfo(NamedTuple):
    """A picklable description of the environment inside all wrappers. `is_built_in` means a class of dsr-gym."""

    name: str
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]
    is_built_in: bool
    has_custom_masks: bool


class EnvInfo(NamedTuple):
    """One environment and its wrappers, innermost first. `base` is None if its worker process is closed."""

    base: BaseEnvInfo | None
    wrappers: list[WrapperInfo]


def inspect_vec_env(vec_env: Any) -> list[EnvInfo]:
    """Describe each environment of `vec_env`. A natively batched `VecEnv` counts as one environment."""
    vec_wrappers: list[WrapperInfo] = []
    while "venv" in vars(vec_env):
        vec_wrappers.insert(0, _inspect_wrapper(vec_env, vec_env.venv))
        vec_env = vec_env.venv
    if hasattr(vec_env, "remotes"):
        env_infos = _inspect_workers(vec_env)
    else:
        env_infos = [_inspect_env(env) for env in getattr(vec_env, "envs", [vec_env])]
    return [EnvInfo(base, wrappers + vec_wrappers) for base, wrappers in env_infos]


def _inspect_env(env: Any) -> EnvInfo:
    wrappers: list[WrapperInfo] = []
    while isinstance(env, gym.Wrapper):
        wrappers.insert(0, _inspect_wrapper(env, env.env))
        env = env.env
    base = BaseEnvInfo(
        name=type(env).__name__,
        observation_space=env.observation_space,
        action_space=env.action_space,
        is_built_in=_get_package(type(env)) in OUR_PACKAGES,
        has_custom_masks=_has_custom_masks(env),
    )
    return EnvInfo(base, wrappers)


def _inspect_wrapper(wrapper: Any, inner_env: Any) -> WrapperInfo:
    name = type(wrapper).__name__
    # A user's subclass or namesake of a library wrapper may behave differently.
    library_name = name if _get_package(type(wrapper)) in _LIBRARY_PACKAGES else None
    has_same_shape = wrapper.observation_space.shape == inner_env.observation_space.shape
    stage: Stage | None = None
    is_supported = True
    match library_name:
        case "VecNormalize":
            stage = wrapper.normalize_obs if wrapper.norm_obs else None
        case "VecFrameStack":
            stacking = wrapper.stacked_obs
            # Stacked dictionaries have no single axis.
            is_supported = hasattr(stacking, "stack_dimension")
            stage = Stack(stacking.n_stack, padding=0.0, axis=stacking.stack_dimension) if is_supported else None
        case "FrameStackObservation":
            stage = Stack(wrapper.stack_size, None if wrapper.padding_type == "reset" else wrapper.padding_value)
        case "FlattenObservation":
            stage = None if has_same_shape else partial(reshape_batch, shape=wrapper.observation_space.shape)
        case "ObserveScenario" | "VecObserveScenario":
            stage = append_scenario  # type: ignore[assignment]
        case _ if library_name not in (*_NEUTRAL_WRAPPERS, *SERVICES_WRAPPERS):
            # A `VecEnvWrapper` forwards `getattr`, and must not inherit the flag of the wrapper inside it.
            is_declared = inspect.getattr_static(wrapper, "changes_only_rewards", False) is True
            has_same_spaces = has_same_shape and wrapper.action_space == inner_env.action_space
            is_supported = has_same_spaces and (is_declared or _is_pass_through(wrapper))
    return WrapperInfo(name, is_supported, stage, _has_custom_masks(wrapper))


def _is_pass_through(wrapper: Any) -> bool:
    """Whether `step` and `reset` are Gymnasium's own, which return observations and forward actions unchanged."""
    step = inspect.getattr_static(wrapper, "step")
    reset = inspect.getattr_static(wrapper, "reset")
    return step in (gym.Wrapper.step, gym.RewardWrapper.step) and reset is gym.Wrapper.reset


def _has_custom_masks(env: Any) -> bool:
    """Whether `env` itself gives MaskablePPO masks that do not come from dsr-gym."""
    # MaskablePPO requests the masks of a `VecEnv` through `env_method`.
    methods = [inspect.getattr_static(env, name, None) for name in ("action_masks", "env_method")]
    return any(method is not None and _get_package(method) not in _LIBRARY_PACKAGES for method in methods)


class _WorkerProbe:
    """Runs `_inspect_env` in a worker of a `SubprocVecEnv`, whose environment may be unpicklable.

    `env_is_wrapped` is the only command that passes the environment to an object of ours: the worker calls
    `isinstance(outermost_wrapper, probe)`. It returns only a bool, so the result is stored for `get_attr`.
    """

    def __instancecheck__(self, wrapper: Any) -> bool:
        try:
            env_info = _inspect_env(wrapper)
        except Exception:
            # An exception would terminate the worker.
            env_info = EnvInfo(None, [WrapperInfo(type(wrapper).__name__, is_supported=False)])
        vars(wrapper)[_PROBE_RESULT_ATTRIBUTE] = env_info
        return True


def _inspect_workers(vec_env: Any) -> list[EnvInfo]:
    if vec_env.closed:
        return [EnvInfo(None, [])]
    env_infos = []
    for index, is_wrapped in enumerate(vec_env.env_is_wrapped(_WorkerProbe())):
        if is_wrapped:
            env_infos += vec_env.get_attr(_PROBE_RESULT_ATTRIBUTE, index)
            continue
        (module_name,) = vec_env.get_attr("__module__", index)
        is_built_in = module_name.partition(".")[0] in OUR_PACKAGES
        base = BaseEnvInfo(
            name=f"an environment of {module_name}",
            observation_space=vec_env.observation_space,
            action_space=vec_env.action_space,
            is_built_in=is_built_in,
            has_custom_masks=not is_built_in and vec_env.has_attr("action_masks"),
        )
        env_infos.append(EnvInfo(base, []))
    return env_infos


def _get_package(code: object) -> str:
    return str(getattr(code, "__module__", "")).partition(".")[0]

"""Finding our environment inside the one that a wrapper was given."""

from collections.abc import Callable
from typing import Any

from dsr_gym.environments.episodes import Episodes
from dsr_gym.simulation.tally import Tally


class EnvProxy:
    """The base of an environment that hides the scenario of `env` from a trainer or a learner."""

    def __init__(self, env: Any) -> None:
        self._env_type = type(env)
        # A closure, so that no attribute refers to `env`.
        self._keep_tally: Callable[[], Tally] = lambda: vars(env)["_episodes"].keep_tally()


def episodes_inside(env: Any, kind: type, wrapper: object) -> Episodes:
    """The `Episodes` of the innermost environment, which must be a `kind`."""
    inner = _unwrap_env(env, kind, wrapper)
    if isinstance(inner, EnvProxy):
        raise TypeError(
            f"a trainer or a learner may not use {type(wrapper).__name__}: it would reveal the scenario's parameters"
        )
    return vars(inner)["_episodes"]


def get_tally(env: Any, kind: type, wrapper: object) -> Tally:
    """Start counting the customers of the innermost environment, which must be a `kind` or a proxy of one."""
    inner = _unwrap_env(env, kind, wrapper)
    return inner._keep_tally() if isinstance(inner, EnvProxy) else vars(inner)["_episodes"].keep_tally()


def _unwrap_env(env: Any, kind: type, wrapper: object) -> Any:
    inner = getattr(env, "unwrapped", env)
    inner_type = inner._env_type if isinstance(inner, EnvProxy) else type(inner)
    if not issubclass(inner_type, kind):
        raise TypeError(
            f"{type(wrapper).__name__} wraps a {kind.__name__}, not a {inner_type.__name__}. Take the wrapper's plain "
            "name for single environments, also inside a SyncVectorEnv; Vector... for make_vec; Vec... for make_vec_env"
        )
    return inner

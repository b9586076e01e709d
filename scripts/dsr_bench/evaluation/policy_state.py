"""The state of a user's policy: its random generators, a digest of its numbers, and a copy for a checkpoint."""

import copy
import pickle
import random
import sys
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import GeneratorType
from typing import Any

import numpy as np

from dsr_bench.methods.importing import list_user_modules
from dsr_bench.task.training_task import TrainingTask
from dsr_gym import Scenario
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.object_graph import ObjectGraph, has_base, is_user_class
from dsr_gym.wrappers.wrapped import EnvProxy

_NUMPY_GENERATOR_TYPES = (np.random.Generator, np.random.BitGenerator, np.random.RandomState)
# These are immutable, cannot be copied, or are not part of any policy's decisions.
_SHARED_TYPES = (Scenario, ModelArrays, Simulator, TrainingTask, EnvProxy, random.SystemRandom)
_SHARED_SB3_CLASSES = ("BaseBuffer", "Logger")
_CONCURRENCY_PACKAGES = ("_thread", "threading", "multiprocessing", "concurrent")


class PolicyNotCopyable(Exception):
    """A policy holds an object that cannot be copied."""


class RandomGenerators:
    """The global generators of Python, NumPy and every torch device, and those among `objects` or of their spaces."""

    def __init__(self, objects: Iterable[Any]) -> None:
        torch = sys.modules.get("torch")
        objects = [value.action_space.np_random if issubclass(type(value), EnvProxy) else value for value in objects]
        generators = [random, np.random.mtrand._rand, *([torch.default_generator] if torch else [])]
        generators += [getattr(value, "bit_generator", value) for value in objects if _is_generator(value)]
        self._generators = list({id(generator): generator for generator in generators}.values())
        self._device_modules = _list_device_modules(torch) if torch else []

    def is_same_set(self, other: "RandomGenerators") -> bool:
        return set(map(id, self._generators + self._device_modules)) == set(
            map(id, other._generators + other._device_modules)
        )

    def get_state(self) -> bytes:
        device_states = [[state.numpy() for state in _get_device_states(module)] for module in self._device_modules]
        return pickle.dumps((list(map(_get_generator_state, self._generators)), device_states))

    def set_state(self, state: bytes) -> None:
        generator_states, device_states = pickle.loads(state)
        for generator, generator_state in zip(self._generators, generator_states, strict=True):
            _set_generator_state(generator, generator_state)
        for module, arrays in zip(self._device_modules, device_states, strict=True):
            _set_device_states(module, list(map(sys.modules["torch"].from_numpy, arrays)))

    @contextmanager
    def preserve_state(self) -> Iterator[None]:
        state = self.get_state()
        try:
            yield
        finally:
            self.set_state(state)


class PolicyState:
    """A summary of a policy's state at this moment.

    Attributes:
        generators: the global generators and its own.
        digest: a digest of its arrays, floats and lists. A single integer, which is usually a counter, is left out.
        has_jax_keys: whether it holds random keys, which cannot be restored.
    """

    def __init__(self, policy: object) -> None:
        objects = ObjectGraph(policy, _is_shared).objects
        self.generators = RandomGenerators(objects)
        self.digest = sum(map(_compute_checksum, objects))
        self.has_jax_keys = any(_is_jax_array(value) and _is_jax_key(value) for value in objects)


@contextmanager
def copy_policy(policy: object) -> Iterator[Any]:
    """Yield a deep copy of `policy`, and restore the random generators on exit.

    Inside the block, the closure, module and class variables that the policy's functions refer to hold copies too.
    """
    graph = ObjectGraph(policy, _is_copy_leaf)
    unpicklable_ids = set(map(id, graph.unpicklable_objects))
    try:
        if graph.error:
            raise graph.error
        policy_copy, value_copies = graph.copy_state(lambda leaf: _copy_leaf(leaf, id(leaf) in unpicklable_ids))
    except Exception as error:
        raise PolicyNotCopyable(f"{type(error).__name__}: {error}") from error
    original_values = [variable.get_value() for variable in graph.variables]
    with RandomGenerators([*graph.objects, *_list_module_variables(policy)]).preserve_state():
        try:
            for variable, value in zip(graph.variables, value_copies, strict=True):
                variable.set_value(value)
            yield policy_copy
        finally:
            for variable, value in zip(graph.variables, original_values, strict=True):
                variable.set_value(value)


def _is_copy_leaf(value: object) -> bool:
    # The adapter reads a model's wrappers from its `VecEnv`, and changes nothing there.
    return _is_shared(value) or has_base(value, "stable_baselines3", "VecEnv") or _is_script_module(value)


def _copy_leaf(leaf: Any, is_unpicklable: bool) -> Any:
    if isinstance(leaf, np.ndarray):
        return copy.deepcopy(leaf) if leaf.flags.writeable else leaf
    if has_base(leaf, "torch", "Tensor"):
        # `deepcopy` rejects a tensor that is part of an autograd graph.
        return copy.deepcopy(leaf) if leaf.is_leaf else leaf.detach().clone()
    # An unpicklable callable is a compiled function. For other unpicklable objects, `deepcopy` usually raises.
    return copy.deepcopy(leaf) if _is_script_module(leaf) or (is_unpicklable and not callable(leaf)) else leaf


def _is_script_module(value: object) -> bool:
    return has_base(value, "torch", "ScriptModule")


def _is_shared(value: object) -> bool:
    """Whether a copy of a policy shares this object with the original."""
    value_type = type(value)
    # A library's object with a finaliser owns a resource, such as a file, which cannot be copied.
    has_library_finalizer = any("__del__" in vars(base) and not is_user_class(base) for base in value_type.__mro__)
    is_resource = has_library_finalizer and value_type is not GeneratorType
    return (
        is_resource
        or issubclass(value_type, _SHARED_TYPES)
        or str(value_type.__module__).partition(".")[0] in _CONCURRENCY_PACKAGES
        or any(has_base(value, "stable_baselines3", name) for name in _SHARED_SB3_CLASSES)
        or _is_generator(value)
    )


def _list_module_variables(policy: object) -> list[Any]:
    names = {*list_user_modules(), "__main__", type(policy).__module__}
    return [value for name in names if name in sys.modules for value in list(vars(sys.modules[name]).values())]


def _is_generator(value: object) -> bool:
    if issubclass(type(value), random.Random):
        return not isinstance(value, random.SystemRandom)
    return issubclass(type(value), _NUMPY_GENERATOR_TYPES) or has_base(value, "torch", "Generator")


def _get_generator_state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state().numpy()


def _set_generator_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(sys.modules["torch"].from_numpy(state))


def _list_device_modules(torch: Any) -> list[Any]:
    """Return the modules, such as `torch.cuda`, of the accelerators in use. This initialises none of them."""
    modules = [module for module in (torch.cuda, torch.xpu) if module.is_initialized()]
    return [*modules, torch.mps] if torch.backends.mps.is_available() else modules


def _get_device_states(module: Any) -> list[Any]:
    return module.get_rng_state_all() if hasattr(module, "get_rng_state_all") else [module.get_rng_state()]


def _set_device_states(module: Any, states: list[Any]) -> None:
    if hasattr(module, "set_rng_state_all"):
        module.set_rng_state_all(states)
    else:
        module.set_rng_state(states[0])


def _is_jax_array(value: object) -> bool:
    return has_base(value, "jax", "ArrayImpl") or has_base(value, "jax", "PRNGKeyArray")


def _is_jax_key(array: Any) -> bool:
    return str(array.dtype).startswith(("uint32", "key"))


def _compute_checksum(value: Any) -> int:
    """Return a checksum of the numbers that `value` holds directly; 0 for other types."""
    value_type = type(value)
    if issubclass(value_type, float | np.floating):
        return zlib.crc32(repr(value).encode())
    if value_type in (list, deque, set):
        return hash((len(value), *(item for item in value if type(item) is int)))
    if has_base(value, "torch", "Tensor") and value.layout == sys.modules["torch"].strided and not value.is_meta:
        value = value.detach().cpu().float().numpy()
    elif _is_jax_array(value) and not _is_jax_key(value) and not value.is_deleted():
        value = np.asarray(value)
    return zlib.crc32(value.tobytes()) if issubclass(type(value), np.ndarray) else 0

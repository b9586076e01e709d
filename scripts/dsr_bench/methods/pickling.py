"""Pickling users' functions by value, for a process that cannot import their modules."""

import dis
import functools
import hashlib
import io
import re
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType
from typing import Any, TypeVar

import cloudpickle

_CACHED_FUNCTION_TYPE = type(functools.cache(len))
_LOCK_TYPE = type(threading.Lock())
_REENTRANT_LOCK_TYPE = type(threading.RLock())
# These class attributes hold object ids, and are derived from the others.
_DERIVED_MEMBER = re.compile(r"_abc_impl|__signature__|__pydantic_(?!fields__).*")


def dump_by_value(value: object, module_names: Collection[str] = ()) -> bytes:
    """Pickle `value` with the code that it needs from `module_names` and from the main script."""
    stream = io.BytesIO()
    with pickle_by_value(module_names):
        _FunctionPickler(stream).dump(value)
    return stream.getvalue()


def compute_function_digest(function: object, module_names: Collection[str]) -> str | None:
    """Return a digest of a function's code and the values that it refers to; None if it cannot be pickled."""
    stream = io.BytesIO()
    try:
        with pickle_by_value(module_names):
            _DigestPickler(stream).dump(function)
    except Exception:
        # Pickling runs users' code, which can raise anything.
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


@contextmanager
def pickle_by_value(module_names: Collection[str]) -> Iterator[None]:
    """Make cloudpickle serialise the code of these modules instead of references to it."""
    with ExitStack() as stack:
        for name in set(module_names) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


class _FunctionPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Recreates locks and `functools` caches. cloudpickle rejects the former, and pickles the latter by reference."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is _CACHED_FUNCTION_TYPE and _is_pickled_by_value(value):
            return _create_cached_function, (value.__wrapped__, value.cache_parameters())
        if type(value) in (_LOCK_TYPE, _REENTRANT_LOCK_TYPE):
            return _create_lock, (type(value) is _REENTRANT_LOCK_TYPE,)
        return super().reducer_override(value)


class _DigestPickler(_FunctionPickler):
    """Omits what differs between runs of the same code: set order, object ids, and a notebook cell's file name."""

    def persistent_id(self, value: Any) -> str | None:
        return ascii(sorted(map(repr, value))) if type(value) in (set, frozenset) else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return tuple, ([value.co_code, value.co_consts, value.co_names, value.co_varnames, _list_imported(value)],)
        if isinstance(value, TypeVar):
            return str, (value.__name__,)
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return tuple, ([value.py_func],)
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            return tuple, ([str(value.dtype), value.requires_grad, value.detach().cpu().tolist()],)
        if isinstance(value, type) and _is_pickled_by_value(value):
            members = {name: member for name, member in vars(value).items() if not _DERIVED_MEMBER.fullmatch(name)}
            return str, (value.__qualname__,), (value.__bases__, members)
        return super().reducer_override(value)


def _list_imported(code: CodeType) -> list[Any]:
    """Return the user's modules that are loaded, and that an import statement in `code` names."""
    names = [instruction.argval for instruction in dis.get_instructions(code) if instruction.opname == "IMPORT_NAME"]
    return [sys.modules[name] for name in names if name in cloudpickle.list_registry_pickle_by_value()]


def _is_pickled_by_value(definition: Any) -> bool:
    module_name = definition.__module__
    if module_name == "__main__" or module_name not in sys.modules or "<" in definition.__qualname__:
        return True
    return not cloudpickle.list_registry_pickle_by_value().isdisjoint([module_name, module_name.partition(".")[0]])


def _create_cached_function(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _create_lock(is_reentrant: bool) -> Any:
    return threading.RLock() if is_reentrant else threading.Lock()

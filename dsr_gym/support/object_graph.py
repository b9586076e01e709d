"""The state of a user's policy, as the pickle protocol defines it.

The state is the policy's attributes, and the closure, module and class variables that its own functions refer to.
"""

import abc
import copyreg
import dis
import functools
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

OUR_PACKAGES = ("dsr_gym", "dsr_baselines", "dsr_agents", "dsr_logs", "dsr_bench")

_SCALAR_TYPES = (str, bytes, int, bool, type(None))
_BUILT_IN_TYPES = (float, dict, list, tuple, set, frozenset)
_CACHED_FUNCTION_TYPE = type(functools.cache(len))
# Their objects are immutable arrays or compiled functions.
_COMPILER_PACKAGES = ("numba", "jax", "jaxlib")


class Variable(NamedTuple):
    """A closure cell's content, a function's default arguments, a class attribute or a module's global."""

    owner: CellType | FunctionType | type | dict[str, Any]
    name: str

    def get_value(self) -> Any:
        return self.owner[self.name] if isinstance(self.owner, dict) else getattr(self.owner, self.name)

    def set_value(self, value: Any) -> None:
        if isinstance(self.owner, dict):
            self.owner[self.name] = value
        else:
            setattr(self.owner, self.name, value)


class ObjectGraph(pickle.Pickler):
    """The objects and variables that make up the state of `root`.

    Code, arrays and tensors are leaves of the graph: they are listed, and not serialised.

    Args:
        root: the policy.
        is_leaf: selects further objects whose content is left out.

    Attributes:
        variables: the variables outside `root` that its functions refer to.
        unpicklable_objects: the objects that pickle rejects, such as a generator. They are leaves too.
        error: an exception that left the traversal incomplete, if any.
    """

    def __init__(self, root: object, is_leaf: Callable[[Any], bool]) -> None:
        self._stream = io.BytesIO()
        super().__init__(self._stream, pickle.HIGHEST_PROTOCOL)
        self.variables: list[Variable] = []
        self.unpicklable_objects: list[Any] = []
        self.error: Exception | None = None
        self._is_leaf = is_leaf
        self._objects: dict[int, Any] = {}
        self._leaf_ids: set[int] = set()
        self._variable_keys: set[tuple[int, str]] = set()
        self._visited_code_ids: set[int] = set()
        self._root_package = _get_package(getattr(root, "predict", root))
        self._traverse(root)
        # Each value may add further variables.
        for variable in self.variables:
            self._traverse(variable.get_value())
        if self.error:
            for value in list(getattr(root, "__dict__", {}).values()):
                self._traverse(value)

    @property
    def objects(self) -> list[Any]:
        """Every object of the graph, except strings and integers."""
        return list(self._objects.values())

    def copy_state(self, copy_leaf: Callable[[Any], Any]) -> tuple[Any, list[Any]]:
        """Return deep copies of `root` and of the values of `variables`. `copy_leaf` is called once for each leaf."""
        leaf_copies = {leaf_id: copy_leaf(self._objects[leaf_id]) for leaf_id in self._leaf_ids}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, leaf_id: int) -> Any:
                return leaf_copies[leaf_id]

        unpickler = Unpickler(io.BytesIO(self._stream.getvalue()))
        try:
            return unpickler.load(), [unpickler.load() for _ in self.variables]
        finally:
            # A copy's finaliser would release a resource that the original still uses.
            for value in unpickler.memo.copy().values():
                cls: Any = type(value)
                if hasattr(cls, "__del__") and is_user_class(cls):
                    object.__setattr__(value, "__class__", _remove_finalizer(cls))

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in _SCALAR_TYPES:
            return None
        if id(value) not in self._objects:
            self._objects[id(value)] = value
            if type(value) not in _BUILT_IN_TYPES and self._check_leaf(value):
                self._leaf_ids.add(id(value))
        return id(value) if id(value) in self._leaf_ids else None

    def reducer_override(self, value: Any) -> Any:
        # Pickle looks a method up by its name, which fails for a lambda.
        if type(value) is MethodType:
            return MethodType, (value.__func__, value.__self__)
        # A user's `__getstate__` may drop an attribute that `predict` needs.
        if _is_plain_user_object(value):
            return object.__new__, (type(value),), vars(value), None, None, _set_attributes
        return NotImplemented

    def _traverse(self, value: object) -> None:
        try:
            self.dump(value)
        except Exception as error:
            # Pickling calls other libraries' code, and a deep structure exceeds the recursion limit.
            self.error = error

    def _check_leaf(self, value: Any) -> bool:
        value_type = type(value)
        if issubclass(value_type, type | FunctionType | ModuleType):
            self._add_variables(value)
            return True
        is_array = issubclass(value_type, np.ndarray | np.generic | np.dtype) or has_base(value, "torch", "Tensor")
        if is_array or _get_package(value_type) in _COMPILER_PACKAGES or self._is_leaf(value):
            return True
        if value_type in copyreg.dispatch_table or value_type is MethodType or _is_plain_user_object(value):
            return False
        if value_type is _CACHED_FUNCTION_TYPE:
            self._add_variables(value.__wrapped__)
        try:
            # A string is the name of a global, such as a built-in function.
            return isinstance(value.__reduce_ex__(pickle.HIGHEST_PROTOCOL), str)
        except Exception:
            self.unpicklable_objects.append(value)
            return True

    def _add_variables(self, code: Any) -> None:
        """Add the variables that a function, or any method of a class, refers to."""
        if id(code) in self._visited_code_ids:
            return
        self._visited_code_ids.add(id(code))
        if isinstance(code, type):
            self._add_class_variables(code)
        elif isinstance(code, FunctionType):
            self._add_variables(vars(code).get("__wrapped__"))
            if is_user_module(code.__globals__):
                self._add_global_variables(code)
                for name in ("__defaults__", "__kwdefaults__"):
                    if getattr(code, name):
                        self._add_variable(code, name)
            if is_user_module(code.__globals__) or _get_package(code) == self._root_package:
                for cell in code.__closure__ or ():
                    if cell != CellType():
                        self._add_variable(cell, "cell_contents")

    def _add_class_variables(self, cls: type) -> None:
        for base in filter(is_user_class, cls.__mro__):
            for name, member in vars(base).items():
                if type(member) in (staticmethod, classmethod):
                    self._add_variables(member.__func__)
                elif type(member) is property:
                    self._add_variables(member.fget)
                elif type(member) is FunctionType:
                    self._add_variables(member)
                # Another metaclass, such as that of an enum, may forbid assignments.
                elif (
                    type(base) in (type, abc.ABCMeta)
                    and not name.startswith(("__", "_abc_"))
                    and not hasattr(type(member), "__get__")
                ):
                    self._add_variable(base, name)

    def _add_global_variables(self, function: FunctionType) -> None:
        instructions = list(_iterate_instructions(function.__code__))
        global_names = [each.argval for each in instructions if each.opname.endswith("_GLOBAL")]
        attribute_names = [each.argval for each in instructions if each.opname.endswith(("_ATTR", "_METHOD"))]
        namespaces = [function.__globals__]
        # As in `config.RNG`, an attribute may be a variable of another module of the user's.
        for namespace in namespaces:
            for name in global_names if namespace is function.__globals__ else attribute_names:
                if name not in namespace or name.startswith("__"):
                    continue
                value = namespace[name]
                if not isinstance(value, ModuleType):
                    self._add_variable(namespace, name)
                elif is_user_module(vars(value)) and all(vars(value) is not known for known in namespaces):
                    namespaces.append(vars(value))

    def _add_variable(self, owner: Any, name: str) -> None:
        if (id(owner), name) not in self._variable_keys:
            self._variable_keys.add((id(owner), name))
            self.variables.append(Variable(owner, name))


def has_base(value: object, package: str, class_name: str) -> bool:
    """Like `isinstance`, for a class of a package that may not be installed."""
    bases = type(value).__mro__
    return any(base.__name__ == class_name and str(base.__module__).startswith(package) for base in bases)


def is_user_module(module_globals: dict[str, Any]) -> bool:
    """Whether a module is neither installed, nor of the standard library, nor of dsr-gym."""
    package = str(module_globals.get("__name__")).partition(".")[0]
    path = str(module_globals.get("__file__"))
    is_installed = "site-packages" in path or "dist-packages" in path
    # Cython's runtime, for example, is a private module without a file.
    is_runtime = "__file__" not in module_globals and package.startswith("_") and not package.startswith("__")
    return not (is_installed or is_runtime or package in sys.stdlib_module_names or package in OUR_PACKAGES)


def is_user_class(cls: type) -> bool:
    module = sys.modules.get(str(cls.__module__))
    return module is None or is_user_module(vars(module))


def _is_plain_user_object(value: object) -> bool:
    """Whether all of an object's classes are the user's, and all its state is in its `__dict__`."""
    value_type = type(value)
    is_plain = (
        value_type.__dictoffset__ and not hasattr(value_type, "__slots__") and value_type.__new__ is object.__new__
    )
    return bool(is_plain) and all(map(is_user_class, value_type.__mro__[:-1]))


@functools.cache
def _remove_finalizer(cls: type) -> type:
    return type(cls.__name__, (cls,), {"__slots__": (), "__module__": cls.__module__, "__del__": lambda _: None})


def _set_attributes(target: object, attributes: dict[str, Any]) -> None:
    vars(target).update(attributes)


def _get_package(value: object) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _iterate_instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _iterate_instructions(constant)

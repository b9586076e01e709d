"""Attributes that an object is built around."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class ReadOnly(Generic[T]):
    """An attribute that reads `_name`. It refuses a new value, which the object would show but not use.

    Subclasses may still store what they were given. `normalise` tells whether that is the same.
    """

    def __init__(self, normalise: Callable[[Any], T] | None = None) -> None:
        self._normalise = normalise

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name
        self._private = f"_{name}"

    def __get__(self, instance: object, owner: type | None = None) -> T:
        value: Any = self if instance is None else getattr(instance, self._private)
        return value

    def __set__(self, instance: object, value: Any) -> None:
        if self._private not in vars(instance):
            setattr(instance, self._private, value)
            return
        if self._normalise:
            value = self._normalise(value)
        if value != getattr(instance, self._private):
            kind = type(instance).__name__
            raise AttributeError(f"the {self._name} of a {kind} cannot be changed; make a new one")

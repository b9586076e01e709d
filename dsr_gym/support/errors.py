"""Errors that a user can mend, the warning about input, and the checks of plain arguments."""

import importlib.util
import numbers
import warnings


class ScenarioError(ValueError):
    """A scenario, or a file that should give one, is invalid."""


class TooLarge(ScenarioError):
    """A table for this scenario would not fit in memory."""


class InputWarning(UserWarning):
    """Input was taken on an assumption that the user should know of."""


class MissingExtra(ImportError):
    """An optional dependency is not installed."""


def require_extra(extra: str, *modules: str) -> None:
    """Raise `MissingExtra`, with the install command, unless all the modules are installed."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtra(f'{module} is not installed; in the dsr-gym directory run: pip install ".[{extra}]"')


def warn_of_shadowed_path(name: str, noun: str) -> None:
    """Warn that a built-in `noun` takes precedence over the path of the same `name`."""
    message = (
        f"{name!r} is both a built-in {noun} and a path in this directory; using the built-in one. "
        f"For yours, write ./{name}"
    )
    warnings.warn(message, InputWarning, stacklevel=4)


def whole_number(name: str, value: object, least: int = 0, most: int | None = None) -> int:
    """`value` as an int, or a ValueError naming the argument."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    allowed = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    raise ValueError(f"{name} must be an integer {allowed}, not {value!r}")

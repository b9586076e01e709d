"""A trainer's settings: parsing `name(key=value, ...)`, and checking the keys against the function's signature."""

import ast
import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dsr_gym.support.wording import suggestion

# A path may contain brackets too, so the settings are identified by the name that precedes them.
_FUNCTION_WITH_SETTINGS = re.compile(r"(.+?:\w+)\s*(\(.*)", re.DOTALL)
_NAME_WITH_SETTINGS = re.compile(r"([\w-]+)\s*(\((?!.*\.py:\w+(?:\(|$)).*)", re.DOTALL)
_EXAMPLE = "as in mine:my_ppo(lr=3e-4, activation='tanh')"
_PARSE_ERRORS = (SyntaxError, ValueError, TypeError, RecursionError, MemoryError)
_KEYWORD_KINDS = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class KeywordParameters(NamedTuple):
    """The parameters of a trainer after the task.

    Attributes:
        names: the parameters that can be passed by keyword.
        required: those of them without a default.
        accepts_any: whether the function takes `**kwargs`, or has no readable signature.
    """

    names: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    accepts_any: bool = True


def split_settings(text: str) -> tuple[str, dict[str, Any]]:
    """Split `text` into a name and its settings, which are Python literals and are never executed."""
    match = _NAME_WITH_SETTINGS.fullmatch(text) or _FUNCTION_WITH_SETTINGS.fullmatch(text)
    if match is None:
        return text, {}
    name, arguments = match.groups()
    try:
        return name, _parse_arguments(arguments)
    except ValueError as error:
        raise ValueError(f"cannot read the settings of {text}: {error}") from None


def format_settings(settings: Mapping[str, Any]) -> str:
    """Format the settings as they would be typed between the brackets."""
    return ", ".join(f"{name}={_format_literal(value)}" for name, value in settings.items())


def check_settings(label: str, settings: Mapping[str, Any], parameters: KeywordParameters) -> None:
    """Raise `ValueError` unless a function with these `parameters` accepts these `settings`."""
    for name in settings:
        if name not in parameters.names and not parameters.accepts_any:
            hint = suggestion(name, parameters.names) if parameters.names else "it takes only the task"
            raise ValueError(f"{label}: the trainer has no setting {name!r}; {hint}")
    if missing := [name for name in parameters.required if name not in settings]:
        raise ValueError(f"{label}: the trainer also needs a value for {', '.join(missing)}")


def get_keyword_parameters(function: Callable[..., Any]) -> KeywordParameters:
    """Read the signature. A decorator may add parameters of its own, and may supply those of the function."""
    try:
        outer = _read_signature(inspect.signature(function, follow_wrapped=False))
        inner = _read_signature(inspect.signature(function))
    except (TypeError, ValueError):
        return KeywordParameters()
    if hasattr(function, "__wrapped__"):
        outer = outer._replace(required=())
    if not outer.accepts_any:
        return outer
    names = tuple(dict.fromkeys(outer.names + inner.names))
    return KeywordParameters(names=names, required=outer.required, accepts_any=inner.accepts_any)


def _read_signature(signature: inspect.Signature) -> KeywordParameters:
    after_task = list(signature.parameters.values())[1:]
    by_keyword = [parameter for parameter in after_task if parameter.kind in _KEYWORD_KINDS]
    return KeywordParameters(
        names=tuple(parameter.name for parameter in by_keyword),
        required=tuple(parameter.name for parameter in by_keyword if parameter.default is parameter.empty),
        accepts_any=any(parameter.kind is parameter.VAR_KEYWORD for parameter in after_task),
    )


def _parse_arguments(arguments: str) -> dict[str, Any]:
    """Parse `(key=value, ...)`."""
    source = f"trainer{arguments.rstrip()}"
    try:
        # Python only warns of an invalid escape sequence, as in a Windows path.
        with warnings.catch_warnings(action="error"):
            call = ast.parse(source, mode="eval").body
    except _PARSE_ERRORS as error:
        reason = error.msg if isinstance(error, SyntaxError) else "they are nested too deeply"
        raise ValueError(f"{reason}; write them {_EXAMPLE}") from None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError(f"something follows the closing bracket; write them {_EXAMPLE}")
    if call.args or any(keyword.arg is None for keyword in call.keywords):
        raise ValueError(f"each needs a name, {_EXAMPLE}")
    settings: dict[str, Any] = {}
    for keyword in call.keywords:
        name = str(keyword.arg)
        if name in settings:
            raise ValueError(f"{name} is given twice")
        settings[name] = _parse_literal(name, keyword.value, source)
    return settings


def _parse_literal(name: str, node: ast.expr, source: str) -> Any:
    try:
        return ast.literal_eval(node)
    except _PARSE_ERRORS:
        raise ValueError(
            f"{name}={ast.get_source_segment(source, node)} is no Python literal. Give a number, a string in quotes, "
            "True, False or None, or a list, tuple or dict of those"
        ) from None


def _format_literal(value: Any) -> str:
    # A set's order differs between processes.
    return f"{{{', '.join(sorted(map(repr, value)))}}}" if isinstance(value, set) and value else repr(value)

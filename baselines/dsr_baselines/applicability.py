"""Refusing a scenario, and advising only what takes it."""

from dsr_baselines.dynamic_programs.queue_cutoffs import exact_caps
from dsr_baselines.dynamic_programs.state_space import MODEST_STATES, obstacle
from dsr_gym import Scenario
from dsr_gym.scenario.added_fields import unknown_fields
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.errors import ScenarioError

FROM_ANOTHER_START = "to start elsewhere, build it on scenario.remaining(period, queues), and play that scenario"


class NotApplicable(ValueError):
    """A method cannot take this scenario. The message gives the reason, and what to use instead."""


def alternatives(model: ModelArrays, *names: str) -> str:
    """Name those of these policies that take this scenario, for a message; else one that takes any."""
    return " or ".join(name for name in names if _takes(name, model)) or "shortest-wait"


def _takes(name: str, model: ModelArrays) -> bool:
    try:
        _ = model.expected_rewards
    except ScenarioError:
        return False
    if name == "lpga":
        return not model.rising
    if name == "optimal":
        return obstacle(model, exact_caps(model), MODEST_STATES) is None
    return True


def require_known_fields(scenario: Scenario, method: str, known: tuple[str, ...] = ()) -> None:
    """Refuse a scenario that sets an added field other than those `known` to the method.

    A solver that overlooked a field would certify another model.
    """
    if unknown := unknown_fields(scenario, known):
        raise NotApplicable(f"{method} does not know the field {unknown[0]!r}, which this scenario sets")


def require_expected_rewards(model: ModelArrays, method: str) -> None:
    """Refuse a scenario whose table of expected rewards cannot be built."""
    try:
        _ = model.expected_rewards
    except ScenarioError as error:
        raise NotApplicable(f"{method} cannot be built: {error}; or use shortest-wait") from None


def require_falling_curves(model: ModelArrays, method: str) -> None:
    if model.rising:
        raise NotApplicable(
            f"{method} needs joining curves that never rise, and that of service {model.rising[0] + 1} rises"
            "; with initial queues as well, such curves make the problem NP-hard to approximate; "
            f"use {alternatives(model, 'optimal', 'price-index', 'greedy')}"
        )

"""The random scenarios on which a general agent trains. A resumed run keeps those of its format."""

import numpy as np

from dsr_agents.stored.run_folder import RunRecord
from dsr_gym import Scenario, random_scenario

_MOST_IN_A_SHORT_ONE = 40
_MOST_IN_A_LONG_ONE = 64
# A long scenario has about four times the periods, so these take about a quarter of the steps.
_LONG_SHARE = 0.08
# The shares of scenarios that are drawn with `general=True`, and of short falling ones with a γ drawn here.
_GENERAL_AMONG_SHORT = 0.25
_GENERAL_AMONG_SHORT_HERDING = 0.15
_GENERAL_AMONG_LONG = 0.5
_OWN_GAMMA_SHARE = 0.3


def most_services(run: RunRecord) -> int:
    return _MOST_IN_A_LONG_ONE if run.handles_many_services else _MOST_IN_A_SHORT_ONE


def draw_scenario(number: int, run: RunRecord) -> Scenario:
    """The scenario with this number. If the agent sees crowds, the joining curves rise in every second one."""
    rng = np.random.default_rng([number, 1])
    herding = run.sees_crowds and number % 2 == 1
    if run.handles_many_services and rng.random() < _LONG_SHARE:
        return _long(number, herding, rng)
    return _short(number, herding, rng)


def _short(seed: int, herding: bool, rng: np.random.Generator) -> Scenario:
    """Draw a scenario with 2 to 40 services, and 15 to 200 periods."""
    n = round(_log_uniform(2, _MOST_IN_A_SHORT_ONE, rng))
    if herding:
        horizon = round(_log_uniform(30, 200, rng))
        load = _log_uniform(0.5, 4, rng) / max(n, 4)
        general = rng.random() < _GENERAL_AMONG_SHORT_HERDING
        return random_scenario(n, horizon, seed, load=load, herding=True, general=general)
    horizon = int(np.clip(_log_uniform(8, 30, rng) * np.sqrt(n), 15, 200))
    load = _log_uniform(0.35, 2.5, rng)
    gamma = float(np.exp(rng.uniform(0.05, 2.5) / n)) if rng.random() < _OWN_GAMMA_SHARE else None
    general = rng.random() < _GENERAL_AMONG_SHORT
    return random_scenario(n, horizon, seed, load=load, gamma=gamma, general=general)


def _long(seed: int, herding: bool, rng: np.random.Generator) -> Scenario:
    """Draw a scenario with 30 to 64 services, and enough periods for queues to form at most of them."""
    n = round(_log_uniform(30, _MOST_IN_A_LONG_ONE, rng))
    horizon = round(n * rng.uniform(5, 9))
    load = _log_uniform(0.05, 0.3, rng) if herding else _log_uniform(0.4, 2, rng)
    general = not herding and rng.random() < _GENERAL_AMONG_LONG
    return random_scenario(n, horizon, seed, load=load, herding=herding, general=general)


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))

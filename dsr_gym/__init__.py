"""Dynamic service recommendation: scenarios, the `DSR-v0` environment and evaluation."""

from typing import TYPE_CHECKING

import gymnasium

from dsr_gym._version import VERSION
from dsr_gym.environments.single import DSREnv
from dsr_gym.environments.vector import DSRVectorEnv
from dsr_gym.evaluation.estimates import Evaluation
from dsr_gym.evaluation.monte_carlo import evaluate
from dsr_gym.evaluation.policy import Policy
from dsr_gym.scenario.definition import Scenario, Service
from dsr_gym.scenario.drawn_suites import draw_suite, training_scenarios
from dsr_gym.scenario.hardness import IndependentSetPolicy, hardness_scenario, independent_set
from dsr_gym.scenario.lookup import load_scenario, scenario_names
from dsr_gym.scenario.random_instances import random_scenario
from dsr_gym.support.errors import InputWarning, ScenarioError
from dsr_gym.support.lazy_names import imported_on_demand
from dsr_gym.wrappers.observe_scenario import (
    ObserveScenario,
    ObserveServices,
    VectorObserveScenario,
    VectorObserveServices,
)
from dsr_gym.wrappers.record_totals import RecordTotals, VectorRecordTotals
from dsr_gym.wrappers.scenario_features import with_scenario
from dsr_gym.wrappers.service_features import SERVICE_FEATURES, SHARED_FEATURES, by_service

if TYPE_CHECKING:
    from dsr_logs import Fit, FitCheck, fit_log, import_services

__version__ = VERSION
__all__ = [
    "SERVICE_FEATURES",
    "SHARED_FEATURES",
    "DSREnv",
    "DSRVectorEnv",
    "Evaluation",
    "Fit",
    "FitCheck",
    "IndependentSetPolicy",
    "InputWarning",
    "ObserveScenario",
    "ObserveServices",
    "Policy",
    "RecordTotals",
    "Scenario",
    "ScenarioError",
    "Service",
    "VectorObserveScenario",
    "VectorObserveServices",
    "VectorRecordTotals",
    "by_service",
    "draw_suite",
    "evaluate",
    "fit_log",
    "hardness_scenario",
    "import_services",
    "independent_set",
    "load_scenario",
    "random_scenario",
    "scenario_names",
    "training_scenarios",
    "with_scenario",
]

# These belong to `dsr_logs`, which loads pandas, and are forwarded on first use.
__getattr__ = imported_on_demand(__name__, dict.fromkeys(["Fit", "FitCheck", "fit_log", "import_services"], "dsr_logs"))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


gymnasium.register("DSR-v0", entry_point="dsr_gym:DSREnv", vector_entry_point="dsr_gym:DSRVectorEnv")

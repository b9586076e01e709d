"""Policies and bounds computed from the model."""

from dsr_baselines.accounting.measurement import Regret, regret
from dsr_baselines.applicability import NotApplicable
from dsr_baselines.bounds.hindsight import HindsightBound, hindsight_bound
from dsr_baselines.contention.policy import ContentionIndex
from dsr_baselines.learners.beliefs import Beliefs
from dsr_baselines.learners.model_based import plug_in, thompson
from dsr_baselines.lp.method_choice import solve_lp
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.planner.policy import Planner
from dsr_baselines.policies.as_logged import AsLogged
from dsr_baselines.policies.heuristics import Greedy, Random, ShortestWait
from dsr_baselines.policies.lpga import LPGA
from dsr_baselines.policies.optimal import Optimal
from dsr_baselines.policies.price_index import PriceIndex
from dsr_baselines.qptas.scheme import QPTAS

__all__ = [
    "LPGA",
    "QPTAS",
    "AsLogged",
    "Beliefs",
    "ContentionIndex",
    "Greedy",
    "HindsightBound",
    "LPSolution",
    "NotApplicable",
    "Optimal",
    "Planner",
    "PriceIndex",
    "Random",
    "Regret",
    "ShortestWait",
    "hindsight_bound",
    "plug_in",
    "regret",
    "solve_lp",
    "thompson",
]

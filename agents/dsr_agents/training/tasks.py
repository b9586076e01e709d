"""What an agent trains on, and how it is validated: one scenario, or many."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from dsr_agents.agent import BuiltInAgent
from dsr_agents.environments.reward_shaping import ShapedVecEnv
from dsr_agents.environments.sb3_vec_env import NativeVecEnv
from dsr_agents.environments.shortlist_env import ShortlistVecEnv
from dsr_agents.networks.actor_critic import Actor
from dsr_agents.networks.any_scenario import GeneralNetwork
from dsr_agents.networks.one_scenario import SlotNetwork
from dsr_agents.networks.shortlist_view import Sight
from dsr_agents.stored.run_folder import RunRecord
from dsr_agents.training.random_scenarios import draw_scenario, most_services
from dsr_agents.training.sb3_algorithms import build_model, build_stock_model
from dsr_baselines import LPGA, Greedy, NotApplicable, PriceIndex, solve_lp
from dsr_baselines.accounting.lp_values import LPValueFunction, LPValues
from dsr_baselines.accounting.measurement import ValueFunction, default_value_function, sum_regrets, summarise
from dsr_baselines.applicability import require_expected_rewards
from dsr_gym import Evaluation, Policy, Scenario, random_scenario
from dsr_gym.evaluation.monte_carlo import play
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support import limits
from dsr_gym.support.arrays import Floats

_BASELINES: dict[str, Any] = {"price-index": PriceIndex, "greedy": Greedy, "lpga": LPGA}
_VALIDATION_SCENARIOS = 40
_EPISODES_ON_EACH = 128
# By default, a validation on one scenario plays about this many periods, within these numbers of episodes.
_VALIDATION_PERIODS = 100_000
_FEWEST_EPISODES = 16
_MOST_EPISODES = 4096


class OneScenarioTask:
    """Training and validation on one scenario."""

    measure = "expected revenue"

    def __init__(self, run: RunRecord, scenario: Scenario) -> None:
        self._run = run
        self._scenario = scenario
        self._model = model_of(scenario)
        settings = run.settings
        stored = getattr(settings, "buffer_size", settings.n_envs * getattr(settings, "n_steps", 1))
        limits.check_table("the observations that training keeps", stored * (scenario.n_services + 2), bytes_each=4)
        self._guide = LPValues(self._model, solve_lp(scenario).prices) if run.kind == "guided" else None
        default_episodes = int(np.clip(_VALIDATION_PERIODS // scenario.horizon, _FEWEST_EPISODES, _MOST_EPISODES))
        self._episodes = settings.validation_episodes or default_episodes
        self._seed = derive_seed(run.seed, Purpose.VALIDATION)

    def build(self) -> tuple[BaseAlgorithm, Actor]:
        """SB3's model on this task's environment, and the network that it trains."""
        run = self._run
        settings = run.settings
        if run.kind == "stock":
            return build_stock_model(settings, NativeVecEnv(self._scenario, settings.n_envs, settings.reward), run.seed)
        if run.reward == "regret":
            env = ShapedVecEnv(self._scenario, settings.n_envs, "expected", self._guide)
        else:
            env = ShapedVecEnv(self._scenario, settings.n_envs, run.reward, None)
        make_network = partial(SlotNetwork, self._model, run.levels, settings.width, self._guide)
        return build_model(run.algo, settings, env, make_network, run.seed)

    def validate(self, network: Actor) -> tuple[float, float]:
        """The mean and its standard error, on episodes that neither training nor `evaluate` uses."""
        result = self._play(BuiltInAgent(network, self._scenario))
        return result.mean, result.stderr

    def _play(self, policy: Policy) -> Evaluation:
        # An agent that is not guided by the LP must not have its weights chosen by the LP or the optimum either.
        if self._guide is None:
            return play(policy, self._scenario, self._episodes, self._seed)
        return _by_regret(policy, default_value_function(self._scenario), self._episodes, self._seed)

    def landmarks(self) -> dict[str, float]:
        """The optimum or the bound, and the baselines on the validation episodes."""
        try:
            reference = default_value_function(self._scenario)
        except NotApplicable:
            return {}
        marks = {reference.kind: reference.value}
        for name, make in _BASELINES.items():
            try:
                marks[name] = self._play(make(self._scenario)).mean
            except NotApplicable:
                continue
        return marks


class ManyScenariosTask:
    """Training and validation on the `listed` scenarios, or else on random ones."""

    def __init__(self, run: RunRecord, listed: Sequence[Scenario]) -> None:
        self._listed = listed
        self.measure = f"revenue over greedy's, on {'the' if listed else 'unseen'} scenarios"
        self._run = run
        self._seed = derive_seed(run.seed, Purpose.VALIDATION)
        self._episodes = run.settings.validation_episodes or _EPISODES_ON_EACH
        for scenario in listed:
            require_expected_rewards(model_of(scenario), f"training on a list with {scenario.name!r}")
        scenarios = listed[:: math.ceil(len(listed) / _VALIDATION_SCENARIOS)] if listed else self._unseen()
        # The optima of so many scenarios would take longer than training does.
        self._lps = [solve_lp(scenario, "decomposition", tolerance=1e-3) for scenario in scenarios]
        self._references = [LPValueFunction(lp) for lp in self._lps]
        self._greedy = self._means(Greedy(scenario) for scenario in scenarios)
        if self._greedy.min() <= 0:
            raise ValueError(f"greedy earns nothing on {scenarios[int(self._greedy.argmin())].name!r}; leave it out")

    def _unseen(self) -> list[Scenario]:
        return [draw_scenario(self._seed + number, self._run) for number in range(_VALIDATION_SCENARIOS)]

    def _episode(self, number: int) -> tuple[Scenario, int]:
        """The scenario and the seed of a group's episode. The scenarios of a list take turns."""
        seed = derive_seed(self._run.seed, Purpose.TRAINING_SCENARIOS) + number
        listed = self._listed
        scenario = listed[number % len(listed)] if listed else draw_scenario(seed, self._run)
        return scenario, seed

    def build(self) -> tuple[BaseAlgorithm, Actor]:
        run = self._run
        settings = run.settings
        widest = max(self._listed or [random_scenario(most_services(run), 1)], key=lambda scenario: scenario.n_services)
        sight = Sight(crowds=run.sees_crowds, empty_services=run.handles_many_services)
        env = ShortlistVecEnv(self._episode, widest, settings.n_envs, settings.reward, sight)
        return build_model(run.algo, settings, env, partial(GeneralNetwork, settings.width, sight), run.seed)

    def _means(self, policies: Iterable[Policy]) -> Floats:
        """The expected revenue of one policy for each scenario."""
        pairs = zip(policies, self._references, strict=True)
        return np.array([_by_regret(policy, each, self._episodes, self._seed).mean for policy, each in pairs])

    def validate(self, network: Actor) -> tuple[float, float]:
        """The mean over the scenarios of the revenue over greedy's, and its standard error."""
        ratios = self._means(BuiltInAgent(network, lp.scenario) for lp in self._lps) / self._greedy
        return float(ratios.mean()), float(ratios.std(ddof=1)) / math.sqrt(len(ratios))

    def landmarks(self) -> dict[str, float]:
        index = self._means(PriceIndex(lp.scenario, lp=lp) for lp in self._lps)
        return {
            "LP bound": float(np.mean([lp.upper_bound for lp in self._lps] / self._greedy)),
            "price-index": float(np.mean(index / self._greedy)),
            "greedy": 1.0,
        }


def _by_regret(policy: Policy, reference: ValueFunction, episodes: int, first_seed: int) -> Evaluation:
    """Estimate a policy's revenue from its regrets, which are quiet enough to tell small gains from luck."""
    return summarise(reference, sum_regrets(policy, reference, episodes, first_seed)).revenue


RunTask = OneScenarioTask | ManyScenariosTask

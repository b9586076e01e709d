"""The job that evaluates one policy on one scenario."""

from dataclasses import dataclass, field, replace

import numpy as np

from dsr_baselines import LPSolution
from dsr_baselines.accounting.measurement import Accountant, ValueFunction, summarise
from dsr_baselines.accounting.totals import Totals
from dsr_baselines.dynamic_programs.cap_search import Bracket
from dsr_bench.evaluation.episode_counts import get_pilot_episode_count, is_large, predict_episode_count
from dsr_bench.evaluation.episodes import EvaluationConfig, EvaluationEpisodes
from dsr_bench.evaluation.leak_check import LeakCheck, runs_user_code
from dsr_bench.evaluation.metrics import BehaviourRecorder, CustomerCounter, get_interval_starts, group_kinds
from dsr_bench.execution.jobs import JobContext, ProgressCallback
from dsr_bench.methods.registry import PolicyContext
from dsr_bench.methods.specs import PolicySpec
from dsr_bench.methods.status import OK, Score
from dsr_gym import Evaluation, Policy, Scenario
from dsr_gym.evaluation.batches import is_built_in
from dsr_gym.evaluation.monte_carlo import Step, play
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.kernels.compilation import working_time


@dataclass(frozen=True, kw_only=True)
class PolicyScore(Score):
    """The evaluation of one policy on one scenario.

    Attributes:
        returns: by episode, with the expected revenue as their mean.
        exact: whether that is known without simulation. All returns are then equal to it.
        batch: how many consecutive episodes may share its random choices; None for a built-in policy.
        customers: a row for each of `CUSTOMER_COUNTS`, and a column for each episode.
        sent, queues: as in `Behaviour`.
        regret_from, regret_over_time, regret_by_choice: as in `Board` and `Losses`; empty without a value function.
        steps_used: the steps that a training took.
        checkpoints: the steps and the expected revenue of each of a training's checkpoints.
        directory: a training's directory, relative to the output directory.
        has_model: whether that directory holds the policy.
    """

    returns: Floats = field(default_factory=lambda: np.empty(0))
    exact: bool = False
    batch: int | None = None
    customers: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    guarantee: float | None = None
    proof: str = ""
    planning_seconds: float | None = None
    decision_seconds: float | None = None
    sent: list[float] = field(default_factory=list)
    queues: list[list[float]] = field(default_factory=list)
    regret_from: str = ""
    regret_over_time: list[float] = field(default_factory=list)
    regret_by_choice: list[list[float]] = field(default_factory=list)
    steps_used: int | None = None
    checkpoints: list[tuple[int, float]] = field(default_factory=list)
    directory: str = ""
    has_model: bool = False


def run_evaluation(
    scenario: Scenario,
    spec: PolicySpec,
    config: EvaluationConfig,
    context: JobContext,
    lp: LPSolution | None,
    bracket: Bracket | None,
) -> PolicyScore:
    """Build a policy and evaluate it. An error becomes the status of the score."""
    policy_context = PolicyContext(scenario, config.seed, config.epsilon, lp, bracket)
    try:
        spec.prepare()
        with spec.activate():
            return _build_and_evaluate(spec, policy_context, config, context.progress)
    except (Exception, SystemExit) as error:
        return PolicyScore.from_error(error)


def _build_and_evaluate(
    spec: PolicySpec, context: PolicyContext, config: EvaluationConfig, progress: ProgressCallback | None
) -> PolicyScore:
    start_time = working_time()
    policy = spec.build(context)
    planning_seconds = spec.get_planning_seconds(working_time() - start_time, context)

    guarantee = spec.get_guarantee(policy, context)
    if guarantee.value is not None and config.initial_episodes:
        # The revenue is exact, so the episodes are only for the metrics.
        config = replace(config, episodes=config.initial_episodes, initial_episodes=None)
    score = evaluate_policy(policy, EvaluationEpisodes(context, config), progress)
    if guarantee.value is not None:
        score = replace(score, returns=np.full_like(score.returns, guarantee.value), exact=True)
    return replace(
        score, planning_seconds=planning_seconds, guarantee=guarantee.share, proof=guarantee.proof, note=guarantee.note
    )


def evaluate_policy(
    policy: Policy, episodes: EvaluationEpisodes, progress: ProgressCallback | None = None
) -> PolicyScore:
    """Evaluate a policy, by regret if possible. This also settles the ledger of any earlier checkpoints."""
    scenario = episodes.scenario
    config = episodes.config
    first_seed = episodes.first_seed
    deterministic = episodes.deterministic
    recorder = BehaviourRecorder(scenario)
    counter = CustomerCounter()
    leak_check = LeakCheck(policy, scenario, first_seed, deterministic) if runs_user_code(policy) else None

    def record_step(step: Step) -> None:
        recorder.record_step(step)
        counter.record_step(step)
        if leak_check:
            leak_check.record_step(step)

    score = PolicyScore(status=OK, batch=episodes.get_batch_size(policy))
    size = episodes.get_simulation_size(policy)
    if (values := episodes.value_function) is None:
        result = play(policy, scenario, config.episodes, first_seed, None, deterministic, progress, record_step, size)
        rewards = result.returns
        score = replace(score, returns=rewards)
    else:
        estimator = Accountant(policy, values, group_kinds(scenario).indices, deterministic, episodes.ledger, size)
        # A user's policy may occasionally lose a whole episode, which only the full count reveals.
        initial_count = config.initial_episodes if is_built_in(policy) else None
        totals = estimator.play(initial_count or config.episodes, first_seed, progress, record_step)
        if initial_count and not config.pooled and (extra := _run_pilot(estimator, values, episodes, initial_count)):
            extra_totals = estimator.play(extra, first_seed + initial_count, watch=counter.record_step)
            estimator.settle()
            totals.extend(extra_totals)
        estimator.settle()
        rewards = totals.rewards
        score = _add_regrets(score, values, totals)
    if leak_check:
        leak_check.verify(rewards)
    return replace(score, customers=counter.get_counts(), **recorder.get_metrics())


def _add_regrets(score: PolicyScore, values: ValueFunction, totals: Totals) -> PolicyScore:
    regret = summarise(values, totals)
    return replace(
        score,
        returns=regret.revenue.returns,
        regret_from=values.kind,
        regret_over_time=np.add.reduceat(regret.by_period, get_interval_starts(values.scenario.horizon)).tolist(),
        regret_by_choice=(totals.by_choice / len(totals.by_episode)).tolist(),
    )


def _run_pilot(estimator: Accountant, values: ValueFunction, episodes: EvaluationEpisodes, initial_count: int) -> int:
    """Run pilot episodes, and return how many episodes the policy needs beyond `initial_count`."""
    scenario = episodes.scenario
    pilot_seed = derive_seed(episodes.config.seed, Purpose.PILOT)
    pilot = estimator.play(get_pilot_episode_count(scenario, initial_count), pilot_seed)
    estimator.settle()
    by_regret = summarise(values, pilot).revenue
    # Against a bound, part of the regret is the bound's slack, and no loss.
    loss = max(episodes.attainable_revenue - by_regret.mean, 0.0) if is_large(scenario) else 0.0
    by_reward = Evaluation(pilot.rewards)
    return predict_episode_count(by_regret, by_reward, initial_count, episodes.config.episodes, loss) - initial_count

"""The records of a leaderboard, as results.json and curves.csv store them."""

from collections.abc import Mapping

from pydantic import BaseModel

from dsr_bench.evaluation.reference import Reference
from dsr_bench.methods.registry import OPTIMAL, SIMULATOR
from dsr_bench.methods.specs import RowKey
from dsr_bench.methods.status import OK

# Format 2 adds regrets, format 3 studies and the customer metrics, format 4 `Board.fitted`, and format 5 the
# fields from `Row.access` on, and `Board.left_out`.
# Format 6 adds the fields from `Row.steps` on, `Board.suite`, and the `sources` of the results.
# Format 7 adds the fields from `Row.trainings` on, and counts a failed training as zero revenue.
# Format 8 adds the fields from `Row.pooled` on.
# Format 9 adds `Row.reused`, and does not rank a trainer that is over budget.
FORMAT = 9
CURVES_FORMAT = 1
_MAX_OVERSHOOT_PERCENT = 20


def format_values(values: Mapping[str, float]) -> str:
    """Format a study's variable values, as in `gamma=1.2, horizon=80`."""
    return ", ".join(f"{variable}={format_value(value)}" for variable, value in values.items())


def format_value(value: float) -> str:
    """Format `value` at full precision, so that distinct values give distinct strings."""
    return repr(value).removesuffix(".0")


class Row(BaseModel):
    """One policy on one scenario, as in results.csv. Intervals are 95%; a value that does not apply is None.

    Attributes:
        scenario, policy: their names.
        status, note: `"ok"`, `"not applicable"` or `"error"`, and the reason.
        rank, worst_rank: the best and the worst rank that the significant paired differences allow. They differ
            in a tie. They are None if one of its trainings failed, or if it is a trainer that is over budget or has
            more access than the simulator.
        mean, stderr, low, high: the expected revenue, its standard error and its interval.
        share, reference, reference_kind: `mean` over the optimum or a bound; its value; and which it is.
        behind_best, behind_best_low, behind_best_high: the paired difference from the policy with the highest mean.
        guarantee, proof: the proven share of the optimum, and what proves it.
        planning_seconds, decision_seconds: the time to build or train the policy, and for one decision in a batch.
        episodes, seed: the number of evaluation episodes, and their random seed.
        training_seeds: the seeds with which an agent was trained.
        group: for one training seed of several, the row of its seed group, which is the one that is ranked.
        scenario_hash: `Scenario.fingerprint`.
        joined_share, refunded_share, mean_wait: the share of arrivals who joined; the share of those who were refunded;
            their mean wait in periods.
        joined_share_margin, refunded_share_margin, mean_wait_margin: their 95% margins.
        varied_from, varied: in a study, the scenario that was varied, and the values that it was given.
        access: what the method was given. `"model"` is the scenario; `"shaped"` is rewards or features that are
            computed from it; `"simulator"` is observations, `info` and real rewards; `"pretrained"` is what was
            learned elsewhere. It is empty if unknown.
        stochastic: whether agents were asked to sample their actions.
        lowest_seed_mean, highest_seed_mean: for several training seeds, the `mean` of the worst and of the best.
        steps, steps_used: a trainer's budget, and the steps that it took; for a seed group, the maximum.
        source: for a row that was compared and not evaluated, the earlier results that it comes from.
        trainings, failed: the number of trainings in the row, and of those that failed. A failed training counts in
            `mean` as zero revenue.
        warnings: the warnings raised during training and evaluation. `note` includes them.
        pooled: whether its episodes are this scenario's own part of those of a suite, whose errors average out.
        settings: a trainer's keyword arguments, in call syntax, without the parentheses.
        folder, libraries: for a single training, its directory relative to the output directory, and the versions of
            the libraries that a user's trainer imported.
        checkpoints: for a single training, the steps and the expected revenue of each checkpoint before its end.
        one_agent: whether the same trained agent, or the same seed group, is evaluated on every scenario.
        reused: whether its training, or any training of its seed group, was taken from an earlier run.
    """

    scenario: str
    policy: str
    status: str
    rank: int | None = None
    worst_rank: int | None = None
    mean: float | None = None
    stderr: float | None = None
    low: float | None = None
    high: float | None = None
    share: float | None = None
    reference: float | None = None
    reference_kind: str = ""
    behind_best: float | None = None
    behind_best_low: float | None = None
    behind_best_high: float | None = None
    guarantee: float | None = None
    proof: str = ""
    planning_seconds: float | None = None
    decision_seconds: float | None = None
    note: str = ""
    episodes: int
    seed: int
    training_seeds: list[int] = []
    group: str = ""
    scenario_hash: str
    joined_share: float | None = None
    joined_share_margin: float | None = None
    refunded_share: float | None = None
    refunded_share_margin: float | None = None
    mean_wait: float | None = None
    mean_wait_margin: float | None = None
    varied_from: str = ""
    varied: dict[str, int | float] = {}
    access: str = ""
    stochastic: bool = False
    lowest_seed_mean: float | None = None
    highest_seed_mean: float | None = None
    steps: int | None = None
    steps_used: int | None = None
    source: str = ""
    trainings: int | None = None
    failed: int = 0
    warnings: list[str] = []
    pooled: bool = False
    settings: str = ""
    folder: str = ""
    libraries: dict[str, str] = {}
    checkpoints: list[tuple[int, float]] = []
    one_agent: bool = False
    reused: bool = False

    @property
    def key(self) -> RowKey:
        """The `(method, budget, source)` tuple, which is unique within a scenario."""
        return RowKey(method=self.policy, budget=self.steps, source=self.source)

    @property
    def group_key(self) -> RowKey:
        """The key of the row's seed group, or its own key if it is not a member of one."""
        return RowKey(method=self.group or self.policy, budget=self.steps, source=self.source)

    @property
    def name(self) -> str:
        """`key` as a string: `policy` with its budget and its source, if it has them."""
        return str(self.key)

    @property
    def label(self) -> str:
        """The name in tables and summaries, where a policy is called optimal only if that is proven."""
        return str(RowKey(method=self.method, budget=self.steps, source=self.source))

    @property
    def had_head_start(self) -> bool:
        """Whether the row is a trainer that declares more access than the simulator."""
        return bool(self.steps) and self.access not in (SIMULATOR, "")

    @property
    def is_over_budget(self) -> bool:
        """Whether the row has a score, and `steps_used` exceeds `steps` by more than a fifth."""
        return self.status == OK and exceeds_budget(self.steps, self.steps_used)

    @property
    def method(self) -> str:
        """The label without the budget and the source."""
        is_capped = self.policy == OPTIMAL and self.status == OK and self.reference_kind != "optimum"
        return "optimal (capped)" if is_capped else self.policy


class Pair(BaseModel):
    """The mean of `policy` minus that of `other`, paired on their common episodes. Each is a `Row.name`."""

    scenario: str
    policy: str
    other: str
    difference: float
    stderr: float
    low: float
    high: float
    significant: bool


class Behaviour(BaseModel):
    """The fraction of customers sent to each service group and then to none, and each group's mean queue length."""

    sent: list[float]
    queues: list[list[float]]


class Losses(BaseModel):
    """A policy's mean regret per episode.

    Attributes:
        over_time: by time interval; see `Board.stretches`.
        by_choice: by recommended group and best group; the last index means no recommendation. Against a bound,
            this excludes the regret of the best action.
    """

    over_time: list[float]
    by_choice: list[list[float]]


class FitMetadata(BaseModel):
    """The warnings of a scenario's fit to a log, and the label of the logging policy's row, if it was evaluated."""

    cautions: list[str]
    as_logged: str | None = None


class Board(BaseModel):
    """One scenario's results. Format 1 has no regrets, and so no fields from `regret_from` on.

    Attributes:
        periods: the zero-based periods at whose start the queue lengths were recorded.
        regret_from: the value function that regret is measured against, which is never the hindsight bound.
        stretches: the zero-based first period of each time interval of `losses`.
        left_out: the names of the rows that printed tables and the report hide.
        suite: for a scenario of a drawn suite, the suite and its draw.
    """

    scenario: str
    description: str
    n_services: int
    horizon: int
    reference: Reference
    rows: list[Row]
    pairs: list[Pair]
    service_groups: list[str]
    periods: list[int]
    behaviour: dict[str, Behaviour]
    regret_from: str = ""
    stretches: list[int] = []
    choice_groups: list[str] = []
    losses: dict[str, Losses] = {}
    fitted: FitMetadata | None = None
    left_out: list[str] = []
    suite: str = ""


def exceeds_budget(steps: int | None, steps_used: int | None) -> bool:
    """Return whether `steps_used` exceeds the budget `steps` by more than a fifth."""
    return bool(steps and steps_used and 100 * steps_used > (100 + _MAX_OVERSHOOT_PERCENT) * steps)


class CurvePoint(BaseModel):
    """One checkpoint of one training, as in curves.csv.

    Attributes:
        policy, steps, source: the method, its budget, and the earlier results that it comes from, if any.
        seed: the training seed.
        steps_used: the step count at the checkpoint.
        mean, share: the policy's expected revenue, and its ratio to the reference, if there is one.
    """

    scenario: str
    policy: str
    steps: int
    seed: int
    steps_used: int
    share: float | None
    mean: float
    source: str = ""


def get_curve_points(row: Row) -> list[CurvePoint]:
    """Return the checkpoints followed by the final policy; empty unless `row` is one successful training."""
    if row.steps is None or row.mean is None or row.steps_used is None or len(row.training_seeds) != 1:
        return []
    return [
        CurvePoint(
            scenario=row.scenario,
            policy=row.group or row.policy,
            steps=row.steps,
            seed=row.training_seeds[0],
            steps_used=steps_used,
            share=mean / row.reference if row.reference else None,
            mean=mean,
            source=row.source,
        )
        for steps_used, mean in [*row.checkpoints, (row.steps_used, row.mean)]
    ]

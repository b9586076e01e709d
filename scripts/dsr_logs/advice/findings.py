"""What advice consists of, and advice.json."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from dsr_gym.support import limits
from dsr_gym.support.safe_writing import PathLike
from dsr_gym.support.stored_records import load_record
from dsr_logs.fitting.checking.check import FitCheck
from dsr_logs.fitting.fit import Fit
from dsr_logs.rules.policy import Rule
from dsr_logs.rules.priorities import Priority

# Format 2 adds the fields from `Findings.services` on.
FORMAT = 2
# A log shows that there is no gain if its whole interval lies below this.
NEGLIGIBLE = 0.02


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)


class Interval(_Record):
    """An estimate with its 95% confidence interval."""

    estimate: float
    low: float
    high: float


class AssumedGain(Interval):
    """The gain at one assumed `gamma`, at which a wait of `half_life` seconds puts half of the customers off."""

    gamma: float
    half_life: float


class Gain(Interval):
    """What the rule adds to the revenue, as a fraction of the log's own.

    Attributes:
        estimate, low, high: measured on days that the plan has not seen, with a 95% confidence interval.
        from_queues: the part of the estimate that comes from serving more customers, at the log's mean price.
        from_prices: the rest, which comes from sending customers to dearer services.
        model_error: by how much the model's replay of the log earned more than the log. It does not count as gain.
        assumed: whether γ is an assumption, because nobody declines in the log. Then `low` and `high` span the
            intervals at all the values in `by_gamma`, and are no confidence interval.
        by_gamma: each has `gamma`, the `half_life` of the will to join in seconds, `estimate`, `low` and `high`.
    """

    from_queues: float
    from_prices: float
    model_error: float
    assumed: bool = False
    by_gamma: tuple[AssumedGain, ...] = ()


class Findings(_Record):
    """The content of advice.json.

    Attributes:
        format, versions: the version of this file's format, and those of the packages that wrote it.
        name, customers, days: the log's name and size.
        revenue: the revenue of the log's average day. Without prices, it counts the customers served.
        has_prices: whether the log has prices.
        wait: the log's mean time from arrival to finish, in seconds; None without finishes.
        gain: None if the log cannot tell it, or is of another kind of business. `reason` then says why.
        reason: empty if there is a gain to report.
        wait_with_rule: in seconds, with `estimate`, `low` and `high`, measured as a change from `wait`. It counts no
            saving from shorter services.
        priorities: the rows of the rule.
        gives_up: the share of the best known policy's revenue that the rule loses in the fitted scenario, if measured.
        trial_days: how long a trial must last to confirm the result, with the rule in use on half of the days.
        trial_of_wait: whether that result is the shorter wait, and not the gain.
        within, follow, same_price: as they were given.
        choices: what was chosen in the user's place.
        notes: the notes of the fit.
        services: the names of those between which the rule sends customers.
        suitable: false if the log is not of separate queues. The rule is then not recommended.
        doubts: what the log cannot decide about that.
        queueing, queueing_with_rule: the part of `wait`, and of `wait_with_rule`, that passes before service begins.
        service_change: the seconds by which the rule would lengthen the mean service; negative if it would shorten it.
        days_to_decide: if the log can show neither a gain nor that there is none, roughly how many days it would need.
    """

    format: int = FORMAT
    versions: dict[str, str]
    name: str
    customers: int
    days: int
    revenue: float
    has_prices: bool
    wait: float | None
    gain: Gain | None
    reason: str
    wait_with_rule: Interval | None
    priorities: tuple[Priority, ...]
    gives_up: float | None
    trial_days: int | None
    trial_of_wait: bool
    within: str | None
    follow: float
    same_price: bool
    choices: tuple[str, ...]
    notes: tuple[str, ...]
    services: tuple[str, ...] = ()
    suitable: bool = True
    doubts: tuple[str, ...] = ()
    queueing: float | None = None
    queueing_with_rule: Interval | None = None
    service_change: float | None = None
    days_to_decide: int | None = None


class Advice(Findings):
    """What `advise` returns: the `Findings`, with the rule as a policy and the fit behind it.

    Attributes:
        format, versions, name, customers, days, revenue, has_prices, wait, gain, reason, notes: see `Findings`.
        wait_with_rule, priorities, gives_up, trial_days, trial_of_wait, within, follow, same_price, choices: the same.
        services, suitable, doubts, queueing, queueing_with_rule, service_change, days_to_decide: the same.
        rule: a `Rule`, which `evaluate` can play.
        fit: the `Fit` to the whole log.
        with_rule: the fit's check again, with the rule in the place of the log's routing.
    """

    rule: Rule = Field(exclude=True, repr=False)
    fit: InstanceOf[Fit] = Field(exclude=True, repr=False)
    with_rule: InstanceOf[FitCheck] = Field(exclude=True, repr=False)


def load_advice(path: PathLike) -> Findings:
    """Read what `dsr advise` stored.

    Args:
        path: advice.json, or the folder that holds it.
    """
    file = Path(path) / "advice.json" if Path(path).is_dir() else Path(path)
    return load_record(file, Findings, FORMAT, most_bytes=limits.MAX_SCENARIO_BYTES)

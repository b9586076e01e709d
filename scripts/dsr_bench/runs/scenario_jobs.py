"""The jobs of one scenario, and the board that their results give."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial

from dsr_baselines.dynamic_programs.cap_search import Bracket
from dsr_bench.evaluation.episodes import EvaluationConfig
from dsr_bench.evaluation.evaluate import PolicyScore, run_evaluation
from dsr_bench.evaluation.reference import (
    STORED_EPSILON,
    Reference,
    compute_bracket,
    compute_lp,
    compute_reference,
    get_default_sample_count,
    get_stored_reference,
)
from dsr_bench.execution.cache import CacheKey
from dsr_bench.execution.jobs import Job, JobResult
from dsr_bench.methods.algorithms import Algorithm
from dsr_bench.methods.specs import (
    BaselineSpec,
    FactorySpec,
    MethodSpec,
    NotApplicableSpec,
    PolicySpec,
    RowKey,
    create_baseline_spec,
    group_seeds,
)
from dsr_bench.provenance import compute_digest, get_versions
from dsr_bench.runs.trainings import TrainingManager
from dsr_bench.statistics.ranking import ScenarioEntry, build_board
from dsr_bench.statistics.records import Board, Row


class ReferenceJobs:
    """The jobs that all scores of a scenario depend on.

    Args:
        sample_count: the samples of the hindsight bound; None for the default.

    Attributes:
        planning_inputs: the jobs of the LP and the bracket.
        regret_inputs: the same, but without the LP if the stored reference defines regret.
        reference: the job of the optimum or the bounds.
    """

    def __init__(self, entry: ScenarioEntry, sample_count: int | None, seed: int) -> None:
        self._name = entry.name
        scenario = entry.scenario
        identity = scenario.fingerprint, get_versions()
        stored = get_stored_reference(scenario)
        is_solved = stored is not None and stored.reference.optimum is not None
        lp = Job(label=f"{entry.name}: the LP", function=partial(compute_lp, scenario))
        if stored:
            bracket = Job(value=stored.bracket)
        else:
            bracket = Job(
                label=f"{entry.name}: the optimum",
                function=partial(compute_bracket, scenario),
                dependencies=(lp,),
                cache_key=CacheKey(Bracket, compute_digest(identity, "bracket")),
            )
        self.planning_inputs = (lp, bracket)
        defines_regret = is_solved or (stored is not None and stored.priced_bound is not None)
        self.regret_inputs = (Job(value=None), bracket) if defines_regret else self.planning_inputs
        if stored and (is_solved or not sample_count):
            self.reference = Job(value=stored.reference)
        else:
            sample_count = get_default_sample_count(scenario) if sample_count is None else sample_count
            self.reference = Job(
                label=f"{entry.name}: the optimum or a bound",
                function=partial(compute_reference, scenario, sample_count, seed),
                dependencies=self.planning_inputs,
                cache_key=CacheKey(Reference, compute_digest(identity, sample_count, seed)),
            )

    def get_reference(self, results: Mapping[Job, JobResult]) -> Reference:
        result = results[self.reference]
        if result.error:
            raise ChildProcessError(
                f"the reference of {self._name!r} failed ({result.describe_error()}); finished results are kept"
            ) from result.error
        return result.value


class ScenarioJobs:
    """The reference of one scenario, and a job for each policy and each training."""

    def __init__(
        self, entry: ScenarioEntry, config: EvaluationConfig, sample_count: int | None, trainings: TrainingManager
    ) -> None:
        self.entry = entry
        self._config = config
        self._trainings = trainings
        self._reference_jobs = ReferenceJobs(entry, sample_count, config.seed)
        self._method_jobs: list[tuple[MethodSpec, Job]] = []
        self._methods_by_row: dict[str, object] = {}

    @property
    def jobs(self) -> list[Job]:
        return [self._reference_jobs.reference, *(job for _, job in self._method_jobs)]

    def add_policies(self, specs: Sequence[PolicySpec]) -> None:
        for spec in map(self._apply_stored_refusal, specs):
            is_grouped = spec.group_id is not None and sum(other.group_id == spec.group_id for other in specs) > 1
            config = self._get_config(has_fixed_episodes=is_grouped)
            needs_lp = isinstance(spec, BaselineSpec) and spec.baseline.needs_lp
            job = Job(
                label=self._get_job_label(spec),
                method=spec.label,
                function=partial(run_evaluation, self.entry.scenario, spec, config),
                dependencies=self._reference_jobs.planning_inputs if needs_lp else self._reference_jobs.regret_inputs,
                cache_key=self._create_cache_key(spec, config),
                user_code=spec.factory if isinstance(spec, FactorySpec) else None,
            )
            self._add_job(spec, job)

    def add_trainings(self, trainer: Algorithm, budget: int, seeds: range) -> None:
        # Adding a seed must not change how a user's finished trainings are evaluated.
        config = self._get_config(has_fixed_episodes=len(seeds) > 1 or trainer.user_code is not None)
        method = MethodSpec(
            label=trainer.label, budget=budget, access=trainer.access, settings=trainer.format_settings()
        )
        specs = group_seeds(trainer.label, [replace(method, training_seed=seed) for seed in seeds])
        inputs = self._reference_jobs.regret_inputs
        for spec, seed in zip(specs, seeds, strict=True):
            label = self._get_job_label(spec)
            job = self._trainings.create_job(label, trainer, self.entry.scenario, budget, seed, config, inputs)
            self._add_job(spec, job)

    def build_board(self, results: Mapping[Job, JobResult], earlier_rows: Sequence[Row]) -> Board:
        reference = self._reference_jobs.get_reference(results)
        scores = [(spec, self._trainings.get_score(job, results[job])) for spec, job in self._method_jobs]
        return build_board(self.entry, self._config, reference, scores, earlier_rows)

    def _apply_stored_refusal(self, spec: PolicySpec) -> PolicySpec:
        """Replace the QPTAS if the stored reference says that it does not apply."""
        if spec != create_baseline_spec("qptas") or self._config.epsilon != STORED_EPSILON:
            return spec
        stored = get_stored_reference(self.entry.scenario)
        if stored is None or not stored.qptas_refusal:
            return spec
        return NotApplicableSpec(label=spec.label, access=spec.access, reason=stored.qptas_refusal)

    def _add_job(self, spec: MethodSpec, job: Job) -> None:
        """Raise `ValueError` if another method has the name of this one's row, or of its seed group's."""
        method = spec.group_id or spec
        group_key = RowKey(method=spec.group_label or spec.label, budget=spec.budget)
        for name in {str(spec.key), str(group_key)}:
            if self._methods_by_row.setdefault(name, method) != method:
                raise ValueError(f"two different methods would have a row named {name!r}; rename one")
        self._method_jobs.append((spec, job))

    def _get_job_label(self, spec: MethodSpec) -> str:
        return f"{self.entry.name}: {spec.key}"

    def _get_config(self, has_fixed_episodes: bool) -> EvaluationConfig:
        """The seeds of a group need fixed episodes, since they are averaged episode by episode."""
        return replace(self._config, initial_episodes=None) if has_fixed_episodes else self._config

    def _create_cache_key(self, spec: PolicySpec, config: EvaluationConfig) -> CacheKey | None:
        scenario = self.entry.scenario
        if (identity := spec.get_cache_identity(scenario)) is None:
            return None
        # The service groups in a score follow from the scenario's numbers alone, so names do not matter.
        return CacheKey(PolicyScore, compute_digest(scenario.fingerprint, get_versions(), identity, asdict(config)))

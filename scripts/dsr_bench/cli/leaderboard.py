"""`dsr leaderboard`."""

import atexit
import gc
import re
from pathlib import Path
from typing import Annotated

import typer

from dsr_bench.cli.options import (
    OUTPUT,
    POLICIES,
    AllowPickle,
    Jobs,
    OptionGroup,
    OutputDirectory,
    Resume,
    Scenarios,
    Scheduler,
)
from dsr_bench.methods.algorithm_registry import TRAINERS

_TRAINING = OptionGroup("Learning algorithms")
_SCENARIOS = OptionGroup("Scenarios")
_SCORING = OptionGroup("Scoring")
_POLICY_HELP = (
    "A policy to rank: your own as module:factory, a run directory of dsr train, a stable-baselines3 zip, a directory "
    "of either, the directory of a training, or a rule.csv. Repeat the option to compare several. "
    "By default the built-in ones are evaluated: optimal, planner, qptas, lpga, contention-index, price-index, "
    "greedy, shortest-wait, random, ppo, ppo-guided and ppo-general, and on some scenarios ppo-stock and as-logged. "
    "The manual's pages on baselines and training describe them."
)
_COMPARE_HELP = (
    "Earlier results to add without evaluating them again: a results directory, or published for ours. Repeat the "
    "option to add several."
)
_STOCHASTIC_HELP = "Let agents sample their actions instead of taking the best one."
_TRAINER_HELP = (
    "An algorithm to train on each scenario and rank: your own as module:function, or one of "
    f"{', '.join(TRAINERS)}. Settings go in brackets, as in 'mine:my_ppo(lr=3e-4)'. Repeat the option to compare "
    "several."
)
_NO_CURVES_HELP = "Do not score the trainers' checkpoints, which saves a little time."
_NO_KEEP_HELP = "Do not keep each training's directory and model, which saves disk space."
_FIGURES_HELP = "Whether to draw the figures as PDF. By default they are drawn, unless every row is from --compare."
_STEPS_HELP = (
    "The training budget on each scenario, in environment steps. The default is 100000. Write several budgets as "
    "100000,1000000."
)
_DRAW_HELP = "Which set of 20 scenarios a random or large suite holds. Draw 0 is the test set, so tune on any other."
_VARY_HELP = (
    "The values of horizon, gamma, arrival_prob, demand or speed at which to evaluate each scenario. Repeat the option "
    "to evaluate every combination, up to 2,000 over all scenarios."
)
_EPISODES_HELP = (
    "The number of evaluation episodes for every policy. By default yours gets up to 10,000, and a built-in one as "
    "many as its confidence interval needs. On a scenario of a random suite, they get 1,000 and 4,000, or 100 and 400 "
    "if it is a large suite."
)
_SEED_HELP = (
    "The random seed for the episodes, randomised policies and sampled bounds. It is also the first training seed."
)
_EPSILON_HELP = "The largest share of the optimum that qptas may lose. It applies only where it can prove that."
_SAMPLES_HELP = "The number of samples for an upper bound where the optimum is intractable. Give 0 to skip it."
# Leading zeros are rejected: they result from splitting a number such as 1,05 or 2,040 at its comma.
_NUMBER_PATTERN = re.compile(r"[+-]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def leaderboard(
    scenarios: Scenarios = None,
    policy: Annotated[list[str] | None, POLICIES.create_option("NAME", _POLICY_HELP)] = None,
    compare: Annotated[list[str] | None, POLICIES.create_option("DIR|published", _COMPARE_HELP)] = None,
    stochastic: Annotated[bool, POLICIES.create_flag("--stochastic", _STOCHASTIC_HELP)] = False,
    epsilon: Annotated[float, POLICIES.create_option("X", _EPSILON_HELP)] = 0.1,
    allow_pickle: AllowPickle = False,
    trainer: Annotated[list[str] | None, _TRAINING.create_option("NAME", _TRAINER_HELP)] = None,
    steps: Annotated[list[str] | None, _TRAINING.create_option("N,...", _STEPS_HELP)] = None,
    seeds: Annotated[int, _TRAINING.create_option("K", "How many times to train each algorithm on each scenario.")] = 1,
    no_curves: Annotated[bool, _TRAINING.create_flag("--no-curves", _NO_CURVES_HELP)] = False,
    no_keep_trainings: Annotated[bool, _TRAINING.create_flag("--no-keep-trainings", _NO_KEEP_HELP)] = False,
    draw: Annotated[int, _SCENARIOS.create_option("D", _DRAW_HELP)] = 0,
    vary: Annotated[list[str] | None, _SCENARIOS.create_option("NAME=X,Y,...", _VARY_HELP)] = None,
    episodes: Annotated[int | None, _SCORING.create_option("N", _EPISODES_HELP)] = None,
    seed: Annotated[int, _SCORING.create_option("S", _SEED_HELP)] = 0,
    bound_samples: Annotated[int | None, _SCORING.create_option("N", _SAMPLES_HELP)] = None,
    out: OutputDirectory = Path("results"),
    resume: Resume = False,
    figures: Annotated[bool | None, OUTPUT.create_flag("--figures/--no-figures", _FIGURES_HELP)] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Rank policies and learning algorithms against the optimum.

    Each is scored by its expected revenue. Where the optimum is intractable, an upper bound on it is used instead.

    \b
    Examples:
      dsr leaderboard bistros --policy greedy --policy lpga
      dsr leaderboard random-standard --trainer mine:my_ppo --compare published
    """
    import dsr_bench
    from dsr_bench.cli import terminal
    from dsr_bench.methods.registry import is_built_in_policy
    from dsr_bench.reports.summary_tables import build_all_tables

    if not policy or all(map(is_built_in_policy, policy)):
        # The garbage collection at exit takes up to a second. Only a policy of the user's runs in this process.
        atexit.register(gc.freeze)
    with terminal.show_progress("starting", [*(policy or ()), *(trainer or ())]) as progress:
        results = dsr_bench.leaderboard(
            scenarios or "bistros",
            policy or None,
            episodes,
            seed,
            out,
            trainers=trainer or None,
            steps=[budget for text in steps for budget in _parse_budgets(text)] if steps else None,
            seeds=seeds,
            draw=draw,
            compare=compare,
            vary=_parse_vary_options(vary or []),
            jobs=jobs,
            scheduler=scheduler,
            epsilon=epsilon,
            bound_samples=bound_samples,
            allow_pickle=allow_pickle,
            stochastic=stochastic,
            curves=not no_curves,
            keep_trainings=not no_keep_trainings,
            figures=figures,
            resume=resume,
            progress=progress,
        )
    for table in build_all_tables(results):
        terminal.print_table(table)
    terminal.print_line(f"Wrote {out / 'results.csv'} and {out / 'report.html'}")
    if any((out / "paper").glob("*")):
        terminal.print_line(f"Tables and figures for a paper are in {out / 'paper'}")
    if directories := [out / row.folder for row in results.rows if row.folder]:
        terminal.print_line(_describe_disk_usage(directories, out))
    if results.failed:
        raise typer.Exit(1)


def _describe_disk_usage(directories: list[Path], out: Path) -> str:
    """Return a sentence with the total size of the trainings' `directories`."""
    size = sum(path.stat().st_size for directory in directories for path in directory.rglob("*") if path.is_file())
    formatted_size = f"{size / 1e6:,.1f} MB" if size >= 1e6 else f"{size / 1e3:.0f} kB"
    return (
        f"The trainings' directories take {formatted_size} in {out / 'trainings'}; --no-keep-trainings leaves them out"
    )


def _parse_budgets(text: str) -> list[int]:
    """Parse the budgets of one `--steps`. Raise `ValueError` if `text` is ambiguous."""
    if re.fullmatch(r"[0-9]{1,3}(,[0-9]{3})+", text.strip()):
        raise ValueError(
            f"--steps {text} could be one budget or several; write {text.replace(',', '')} for one, or repeat --steps"
        )
    numbers = [number.strip().replace("_", "") for number in text.split(",")]
    # With a point and no exponent, 100.000 may mean a hundred thousand.
    is_unambiguous = all(
        _NUMBER_PATTERN.fullmatch(number) and ("." not in number or "e" in number.lower()) for number in numbers
    )
    if not is_unambiguous or not all(float(number).is_integer() for number in numbers):
        raise ValueError(f"--steps takes whole numbers between commas, as in 100000,1000000, not {text!r}")
    return [int(float(number)) for number in numbers]


def _parse_vary_options(options: list[str]) -> dict[str, list[float]]:
    """Parse every `--vary NAME=X,Y,...`."""
    values: dict[str, list[float]] = {}
    for text in options:
        name, _, value_list = text.partition("=")
        name = name.strip()
        numbers = [number.strip() for number in value_list.split(",")]
        if not all(map(_NUMBER_PATTERN.fullmatch, numbers)):
            raise ValueError(f"--vary takes a name and numbers between commas, as in gamma=1.05,1.2, not {text!r}")
        if name in values:
            raise ValueError(f"--vary names {name!r} twice; list all its values in one option")
        values[name] = [float(number) for number in numbers]
    return values

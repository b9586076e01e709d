"""`dsr learn`."""

from pathlib import Path
from typing import Annotated

import typer

from dsr_bench.cli.options import Jobs, OptionGroup, OutputDirectory, Resume, Scenarios, Scheduler

_LEARNERS = OptionGroup("Learners")
_LEARNER_HELP = (
    "A learner to rank: plug-in, thompson, ppo, dqn, or your own as module:function. Repeat the option to compare "
    "several. By default the four built-in learners are evaluated."
)


def learn(
    scenarios: Scenarios = None,
    learner: Annotated[list[str] | None, _LEARNERS.create_option("NAME", _LEARNER_HELP)] = None,
    episodes: Annotated[int, _LEARNERS.create_option("N", "The number of episodes in each run of a learner.")] = 100,
    seeds: Annotated[int, _LEARNERS.create_option("K", "The number of runs of each learner.")] = 5,
    seed: Annotated[int, _LEARNERS.create_option("S", "The seed of the first run. Later runs count up from it.")] = 0,
    out: OutputDirectory = Path("learning"),
    resume: Resume = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Rank online learners by what they earn while they learn.

    A learner is not told the probabilities of the scenario. Every episode counts, including its first mistakes.

    \b
    Example:
      dsr learn bistros --learner plug-in --learner thompson --episodes 30
    """
    import dsr_bench
    from dsr_bench.cli import terminal
    from dsr_bench.reports.ranking_tables import build_learning_table

    with terminal.show_progress("starting (the first use also compiles)", learner or ()) as progress:
        results = dsr_bench.learn(
            scenarios or "bistros",
            learner or None,
            episodes,
            seeds,
            out,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            progress=progress,
        )
    for board in results.boards:
        terminal.print_table(build_learning_table(board, results))
    terminal.print_line(f"Wrote {out / 'learning.csv'} and {out / 'report.html'}")
    if results.failed:
        raise typer.Exit(1)

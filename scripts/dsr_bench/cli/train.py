"""`dsr train`."""

import csv
import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from dsr_bench.cli.options import Jobs, OptionGroup, Scheduler

_MAX_NAME_LENGTH = 60

_AGENT = OptionGroup("The agent")
_TRAINING = OptionGroup("Training")
_DIRECTORY = OptionGroup("The run directory")
_SCENARIOS_HELP = "A built-in scenario or a scenario file. With several, or a suite, one agent trains on them all."
_GUIDED_HELP = "Start from the price index, which is a strong baseline, and learn what it misses."
_STOCK_HELP = "Use stable-baselines3's default PPO, with a discount of 1, on the real rewards."
_GENERAL_HELP = "Train on random scenarios, so that the agent applies to any. Name no scenario with this."
_STEPS_HELP = "The run's total training budget, in environment steps. The default is 2000000."
_SET_HELP = "A hyperparameter to change, as in learning_rate=0.001. Repeat the option to change several."
_SEEDS_HELP = "The number of agents to train, with one seed each, in the directories DIR/seed-0 and so on."
_OUT_HELP = "The directory to store the agent in. The default is runs/SCENARIO-ALGO-SEED."


def train(
    scenarios: Annotated[list[str] | None, typer.Argument(help=_SCENARIOS_HELP, metavar="SCENARIO")] = None,
    algo: Annotated[
        str | None, _AGENT.create_option("ppo|a2c|dqn", "The training algorithm. The default is ppo.")
    ] = None,
    guided: Annotated[bool, _AGENT.create_flag("--guided", _GUIDED_HELP)] = False,
    stock: Annotated[bool, _AGENT.create_flag("--stock", _STOCK_HELP)] = False,
    general: Annotated[bool, _AGENT.create_flag("--general", _GENERAL_HELP)] = False,
    steps: Annotated[int | None, _TRAINING.create_option("N", _STEPS_HELP)] = None,
    settings: Annotated[list[str] | None, _TRAINING.create_option("NAME=VALUE", _SET_HELP, "--set")] = None,
    seed: Annotated[int | None, _TRAINING.create_option("S", "The random seed. The default is 0.")] = None,
    seeds: Annotated[int | None, _TRAINING.create_option("N", _SEEDS_HELP)] = None,
    out: Annotated[Path | None, _DIRECTORY.create_option("DIR", _OUT_HELP)] = None,
    resume: Annotated[bool, _DIRECTORY.create_flag("--resume", "Continue the run in DIR, with its settings.")] = False,
    overwrite: Annotated[bool, _DIRECTORY.create_flag("--overwrite", "Replace the run in DIR.")] = False,
    tensorboard: Annotated[
        bool, _DIRECTORY.create_flag("--tensorboard", "Also write logs to DIR/tensorboard.")
    ] = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Train one of our agents with stable-baselines3.

    The leaderboard can then rank its run directory. To train an algorithm of your own, use dsr leaderboard --trainer.

    \b
    Example:
      dsr train bistros --steps 100000 --out runs/first
    """
    from dsr_bench.cli import terminal
    from dsr_bench.execution.backends import open_executor
    from dsr_gym.support.errors import whole_number
    from dsr_gym.support.limits import MAX_SEEDS

    if general == bool(scenarios) or (general and (guided or stock)):
        raise ValueError("name a scenario, or give --general without a scenario, --guided or --stock")
    if any("=" not in setting for setting in settings or []):
        raise ValueError("--set takes NAME=VALUE, as in --set learning_rate=0.001")
    pairs = [setting.split("=", 1) for setting in settings or []]
    hyperparameters = {name.strip(): value for name, value in pairs}

    from dsr_agents.stored import run_folder
    from dsr_agents.training.run_planning import TrainingRequest
    from dsr_bench.runs.agent_training import train_agents

    request = TrainingRequest.of(
        scenarios or None,
        algo=algo,
        steps=steps,
        guided=guided or None,
        hyperparameters=hyperparameters,
        stock=stock or None,
    )
    first_seed = seed or 0
    loaded = request.scenario
    stem = re.sub(r"[^\w-]+", "-", loaded.name)[:_MAX_NAME_LENGTH] if loaded else "general"
    parts = [stem, algo or "ppo"]
    if guided:
        parts.append("guided")
    if stock:
        parts.append("stock")
    if seeds is None:
        parts.append(str(first_seed))
    out = out or Path("runs", "-".join(parts))
    if seeds is None:
        seeds_by_directory = {out: seed}
    else:
        seed_count = whole_number("seeds", seeds, 1, MAX_SEEDS)
        run_seeds = range(first_seed, first_seed + seed_count)
        seeds_by_directory = {out / f"seed-{run_seed}": run_seed for run_seed in run_seeds}
    requests = {directory: replace(request, seed=run_seed) for directory, run_seed in seeds_by_directory.items()}
    with open_executor(jobs, scheduler) as executor, terminal.show_progress(f"training {out}") as progress:
        train_agents(requests, executor, resume, overwrite, tensorboard, progress)
    for directory in seeds_by_directory:
        run = run_folder.read_run(directory)
        with (directory / run_folder.LOG).open(newline="") as log:
            means = {int(row["steps"]): float(row["validation_mean"]) for row in csv.DictReader(log)}
        selection = "the last, validated at" if run.kind == "stock" else "the best in validation with"
        curve_path = directory / run_folder.CURVE
        terminal.print_line(
            f"{directory}: {run.label}, {run.steps_done:,} steps in {run.seconds:,.0f} s. Kept step "
            f"{run.weights_from_step:,}, {selection} {means[run.weights_from_step]:,.5g} ({curve_path})"
        )
    terminal.print_line(f"Next: dsr leaderboard {' '.join(scenarios or ['all'])} --policy {out} --policy greedy")

"""Choose the settings of the built-in trainers, with the same effort for each, and never on the test set.

Usage: python scripts/measurements/tune_trainers.py [--large] [--trainer NAME] [--jobs N] [--out FOLDER]

This is a random search, in three rounds, on the two small suites or the two large ones. The measure is the mean share,
on as many scenarios of one suite as of the other. Finished trainings are kept in the folder, so the search can be
interrupted.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dsr_bench import leaderboard
from dsr_bench.methods.algorithm_registry import TRAINERS
from dsr_gym import draw_suite

Settings = dict[str, Any]

SHORT = 100_000
LONG = 1_000_000
CANDIDATES = 16
FINALISTS = 4
_ON_POLICY: dict[str, list[Any]] = {
    "n_envs": [32, 64],
    "gamma": [0.8, 0.9, 0.95, 0.99],
    "gae_lambda": [0.3, 0.6, 0.9],
    "ent_coef": [0.0, 0.01, 0.03],
}
_PPO = _ON_POLICY | {
    "learning_rate": [1e-3, 3e-3, 6e-3],
    "n_steps": [16, 32, 64],
    "batch_size": [256, 512],
    "n_epochs": [2, 4],
}
CHOICES: dict[str, dict[str, list[Any]]] = {
    "sb3-ppo": _PPO,
    "sb3-a2c": _ON_POLICY
    | {"learning_rate": [1e-3, 3e-3, 6e-3], "n_steps": [4, 8, 16], "normalize_advantage": [False, True]},
    "sb3-dqn": {
        "n_envs": [32, 64],
        "gamma": [0.8, 0.9, 0.95, 0.99],
        "learning_rate": [5e-4, 1e-3, 3e-3],
        "train_freq": [1, 2],
        "batch_size": [128, 256],
        "target_update_interval": [500, 2000],
        "exploration_fraction": [0.2, 0.5],
        "exploration_final_eps": [0.02, 0.1],
    },
    "ppo-counts": _PPO | {"beta": [0.1, 0.3, 1.0, 3.0]},
    "estimate-and-plan": {"rounds": [5, 10, 20, 40], "thompson": [False, True], "max_states": [500, 3000, 20_000]},
}
# With many services, a return is mostly the noise of other queues, so these reach down to shorter views and networks.
_LARGE: dict[str, list[Any]] = {"n_envs": [16, 32], "gamma": [0.3, 0.6, 0.8, 0.9], "net_arch": [[], [64, 64], [256]]}
_LARGE_ON_POLICY: dict[str, list[Any]] = {
    "gae_lambda": [0.0, 0.3, 0.6],
    "learning_rate": [1e-3, 3e-3, 1e-2],
    "sample": [False, True],
}
LARGE_CHOICES: dict[str, dict[str, list[Any]]] = {
    "sb3-ppo": CHOICES["sb3-ppo"] | _LARGE | _LARGE_ON_POLICY | {"n_steps": [32, 64, 128]},
    "sb3-a2c": CHOICES["sb3-a2c"] | _LARGE | _LARGE_ON_POLICY,
    "sb3-dqn": CHOICES["sb3-dqn"] | _LARGE,
}


def candidates(choices: dict[str, list[Any]], count: int) -> list[Settings]:
    """Draw `count` different settings, as far as the choices allow."""
    rng = np.random.default_rng(0)
    found = list[Settings]()
    for _ in range(100 * count):
        drawn = {name: values[rng.integers(len(values))] for name, values in choices.items()}
        if drawn not in found:
            found.append(drawn)
    return found[:count]


def for_large_budget(settings: Settings) -> Settings:
    """The settings with four times the data for each update, which keeps a million steps to about twenty seconds."""
    scaled = ("n_envs", "batch_size", "target_update_interval")
    return {name: 4 * value if name in scaled else value for name, value in settings.items()}


@dataclass(frozen=True)
class Search:
    """A random search on a pair of suites."""

    suites: tuple[str, str]
    episodes: int
    jobs: int
    out: str

    def ranked(self, trainer: str, entrants: list[Settings], steps: int, draw: int, each: int) -> list[Settings]:
        """Rank the entrants, best first, by a training on the first `each` scenarios of both suites."""
        scenarios = [scenario for suite in self.suites for scenario in draw_suite(suite, draw)[:each]]
        trainers = {str(n): partial(TRAINERS[trainer].load(), **settings) for n, settings in enumerate(entrants)}
        options: dict[str, Any] = {"bound_samples": 0, "curves": False, "keep_trainings": False, "figures": False}
        results = leaderboard(
            scenarios, [], self.episodes, out=self.out, trainers=trainers, steps=steps, jobs=self.jobs, **options
        )
        if results.failed:
            raise RuntimeError(results.failed[0].note)
        in_order = [entrants[int(line.policy)] for line in results.summary]
        for line, settings in zip(results.summary, in_order, strict=True):
            print(f"{trainer}, {steps:,} steps, draw {draw}: {line.mean_share:.2%}", settings, flush=True)
        return in_order

    def tune(self, trainer: str, choices: dict[str, list[Any]]) -> dict[int, Settings]:
        """Find the trainer's best settings for each budget."""
        drawn = candidates(choices, CANDIDATES + FINALISTS)
        finalists = self.ranked(trainer, drawn[:CANDIDATES], SHORT, draw=1, each=3)[:FINALISTS]
        best_short = self.ranked(trainer, finalists, SHORT, draw=2, each=5)[0]
        # What learns fastest need not end best, so new candidates join for the large budget.
        entrants = [for_large_budget(settings) for settings in finalists + drawn[CANDIDATES:]]
        return {SHORT: best_short, LONG: self.ranked(trainer, entrants, LONG, draw=3, each=3)[0]}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--trainer", action="append", choices=TRAINERS)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", default="tuning")
    chosen = parser.parse_args()
    choices = LARGE_CHOICES if chosen.large else CHOICES
    if untuned := set(chosen.trainer or ()) - set(choices):
        parser.error(f"{min(untuned)} has no search on these suites")
    if chosen.large:
        search = Search(suites=("large-standard", "large-herding"), episodes=100, jobs=chosen.jobs, out=chosen.out)
    else:
        search = Search(suites=("random-standard", "random-herding"), episodes=1000, jobs=chosen.jobs, out=chosen.out)
    warnings.filterwarnings("ignore", "kept .* finished training")
    for trainer in chosen.trainer or choices:
        print(f"{trainer}: {search.tune(trainer, choices[trainer])}", flush=True)


if __name__ == "__main__":
    main()

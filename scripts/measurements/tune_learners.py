"""Choose the settings of the learners `ppo` and `dqn`, on random scenarios that are in no suite.

    python scripts/measurements/tune_learners.py

A random search, which includes SB3's defaults. The best quarter then plays further scenarios. The measure is the share
of the optimum over all of a hundred episodes.
"""

from functools import partial
from typing import Any

import numpy as np

from dsr_agents import learners
from dsr_bench import learn
from dsr_gym import Scenario, random_scenario

CANDIDATES = 20
FINALISTS = CANDIDATES // 4
EPISODES = 100
JOBS = 2
FIRST_ROUND = [random_scenario(4, 40, 101), random_scenario(5, 60, 102, herding=True)]
SECOND_ROUND = [
    random_scenario(9, 80, 103),
    random_scenario(6, 50, 104, general=True),
    random_scenario(5, 100, 105, herding=True),
]
# SB3's default comes first.
CHOICES: dict[str, dict[str, list[Any]]] = {
    "ppo": {
        "learning_rate": [3e-4, 1e-3, 3e-3, 6e-3],
        "n_steps": [2048, 64, 128, 256],
        "gamma": [0.99, 0.5, 0.8, 0.9],
        "gae_lambda": [0.95, 0.0, 0.5, 0.8],
        "ent_coef": [0.0, 0.0, 0.01],
        "n_epochs": [10, 5, 10],
    },
    "dqn": {
        "learning_rate": [1e-4, 5e-4, 1e-3, 3e-3],
        "train_freq": [4, 2, 4],
        "batch_size": [32, 64, 128],
        "gamma": [0.99, 0.5, 0.8, 0.9],
        "target_update_interval": [10_000, 50, 200],
        "exploration_fraction": [0.1, 0.05, 0.1, 0.2],
        "exploration_final_eps": [0.05, 0.01, 0.03],
    },
}


def candidates(choices: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """SB3's defaults, and then settings drawn from the other choices."""
    rng = np.random.default_rng(0)
    defaults = {name: values[0] for name, values in choices.items()}
    drawn = [
        {name: values[rng.integers(1, len(values))] for name, values in choices.items()} for _ in range(CANDIDATES - 1)
    ]
    return [defaults, *drawn]


def shares(learner: str, settings: dict[int, dict[str, Any]], scenarios: list[Scenario]) -> dict[int, list[float]]:
    """Each numbered candidate's share of the optimum on each scenario."""
    entrants = {str(number): partial(getattr(learners, learner), **own) for number, own in settings.items()}
    rows = learn(scenarios, entrants, EPISODES, seeds=1, jobs=JOBS).rows
    return {number: [row.share or 0 for row in rows if row.learner == str(number)] for number in settings}


def main() -> None:
    for learner, choices in CHOICES.items():
        settings = dict(enumerate(candidates(choices)))
        earned = shares(learner, settings, FIRST_ROUND)
        finalists = sorted(earned, key=lambda number: -sum(earned[number]))[:FINALISTS]
        # Candidate 0 has SB3's defaults, and always plays on.
        playing_on = {number: settings[number] for number in [0, *finalists]}
        for number, more in shares(learner, playing_on, SECOND_ROUND).items():
            earned[number] += more
        for number in sorted(earned, key=lambda number: (-len(earned[number]), -sum(earned[number]))):
            print(f"{learner} {np.mean(earned[number]):.1%} on {len(earned[number])}: {settings[number]}", flush=True)


if __name__ == "__main__":
    main()

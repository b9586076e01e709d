"""Run a named trainer from the installed package, with one job and with two, and check its score. Needs no extras."""

import csv
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

TRAINER_SOURCE = """
import numpy as np


class ConstantPolicy:
    def __init__(self, action):
        self.action = action

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), self.action), None


def train(task):
    actions = np.arange(1, len(task.revenue) + 1)
    envs = task.vector_env(len(actions), autoreset_mode="SameStep")
    envs.reset(seed=task.seed)
    returns = sum(envs.step(actions)[1] for _ in range(task.steps // len(actions)))
    return ConstantPolicy(int(actions[returns.argmax()]))
"""
STEP_COUNT = 40_000
# The share of the optimum that the best constant action earns on bistros.
EXPECTED_SHARE = 0.64
SHARE_TOLERANCE = 0.02


def run_trainer(job_count: int) -> dict[str, str]:
    """Return the trainer's row of results.csv."""
    command = [sys.executable, "-m", "dsr_bench", "leaderboard", "bistros", "--policy=greedy", "--trainer=mine:train"]
    options = [f"--steps={STEP_COUNT}", "--seeds=2", "--episodes=1000", f"--jobs={job_count}"]
    # Python hides a DeprecationWarning by default, such as the one for a fork in a process with threads.
    environment = os.environ | {"PYTHONWARNINGS": "default"}
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "mine.py").write_text(TRAINER_SOURCE)
        process = subprocess.run(
            [*command, *options], cwd=directory, env=environment, capture_output=True, text=True, timeout=600
        )
        if process.returncode or "Warning: " in process.stderr:
            sys.exit(f"--jobs={job_count} failed or warned:\n{process.stdout}{process.stderr}")
        with Path(directory, "results/results.csv").open(encoding="utf-8-sig") as file:
            return {row["policy"]: row for row in csv.DictReader(file)}["mine:train"]


def main() -> None:
    print(f"Running a named trainer on Python {platform.python_version()}", flush=True)
    means = set()
    for job_count in (1, 2):
        row = run_trainer(job_count)
        if row["status"] != "ok" or (row["trainings"], row["failed"]) != ("2", "0"):
            sys.exit(f"--jobs={job_count}: expected two successful trainings, got {row}")
        share = float(row["share"])
        if not abs(share - EXPECTED_SHARE) <= SHARE_TOLERANCE:
            sys.exit(f"--jobs={job_count}: share is {share}, expected {EXPECTED_SHARE} within {SHARE_TOLERANCE}")
        print(f"--jobs={job_count}: {share:.2%} of the optimum", flush=True)
        means.add(row["mean"])
    if len(means) > 1:
        sys.exit(f"the mean depends on --jobs: {sorted(means)}")


if __name__ == "__main__":
    main()

"""Score built-in methods on the test sets, and store their rows in the package.

Usage: python scripts/measurements/publish.py [--suite NAME] [--method NAME] [--steps N] [--jobs N] [--out FOLDER]

A method is a trainer, `ppo-general`, or `baselines` for all that need no training. By default all are scored, on every
suite and at both budgets; repeat an option to choose several. Each method's rows replace its earlier ones as soon as
they are finished. Finished trainings are kept in the folder, so the run can be interrupted and started again with the
same code.
"""

import argparse
import json
import sys

from dsr_bench import Results, leaderboard, load_results
from dsr_bench.methods.algorithm_registry import TRAINERS
from dsr_bench.runs.earlier_results import PUBLISHED_DIRECTORY
from dsr_bench.statistics.records import Board, Row
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES
from dsr_gym.support.safe_writing import write_atomically

BUDGETS = (100_000, 1_000_000)
BASELINES = "baselines"
GENERAL_AGENT = "ppo-general"
# This trainer was not tuned for many services.
UNPUBLISHED = {("ppo-counts", "large-standard"), ("ppo-counts", "large-herding")}
# `--compare` works these out again, or has no use for them.
UNREAD_OF_A_BOARD: dict[str, object] = {"pairs": [], "behaviour": {}, "losses": {}, "periods": [], "stretches": []}
UNREAD_OF_A_ROW = dict.fromkeys(["rank", "worst_rank", "behind_best", "behind_best_low", "behind_best_high"])


def slim(row: Row) -> Row:
    """The row without what is never read, and with its checkpoints rounded."""
    checkpoints = [(steps, round(mean, 3)) for steps, mean in row.checkpoints]
    return row.model_copy(update=UNREAD_OF_A_ROW | {"checkpoints": checkpoints})


def merged(new: Board, old: Board | None) -> Board:
    """The new board, with those rows of the old one that it does not replace."""
    rows = {row.key: slim(row) for board in (old, new) if board for row in board.rows}
    return new.model_copy(update=UNREAD_OF_A_BOARD | {"rows": list(rows.values())})


def publish(new: Results) -> None:
    """Merge these results into the published file, which has a line for each row."""
    if new.failed:
        sys.exit(f"{new.failed[0].name} failed, and is not published: {new.failed[0].note}")
    boards = {board.scenario: board for board in load_results(PUBLISHED_DIRECTORY).boards}
    boards |= {board.scenario: merged(board, boards.get(board.scenario)) for board in new.boards}
    results = new.model_copy(update={"boards": list(boards.values())})
    data = {"format": results.format} | results.model_dump(mode="json", exclude_defaults=True)
    text = json.dumps(data, separators=(",", ":")).replace('{"scenario":', '\n{"scenario":')
    write_atomically(PUBLISHED_DIRECTORY / "results.json", text + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--suite", action="append", choices=DRAWN_SUITES)
    parser.add_argument("--method", action="append", choices=[BASELINES, GENERAL_AGENT, *TRAINERS])
    parser.add_argument("--steps", action="append", type=int, choices=BUDGETS)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", default="publishing")
    chosen = parser.parse_args()
    suites = chosen.suite or list(DRAWN_SUITES)
    methods = chosen.method or [BASELINES, *TRAINERS]
    options = {"out": chosen.out, "jobs": chosen.jobs, "keep_trainings": False, "figures": False}
    if BASELINES in methods:
        publish(leaderboard(suites, **options))
    elif GENERAL_AGENT in methods:
        publish(leaderboard(suites, [GENERAL_AGENT], **options))
    for steps in chosen.steps or BUDGETS:
        for trainer in (method for method in methods if method in TRAINERS):
            for suite in suites:
                if (trainer, suite) not in UNPUBLISHED:
                    publish(leaderboard(suite, [], trainers=trainer, steps=steps, **options))
                    print(f"published {trainer} on {suite} at {steps:,} steps", flush=True)


if __name__ == "__main__":
    main()

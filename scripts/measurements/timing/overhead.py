"""How much of a benchmark's time is not training, on one core. Given another checkout, time both in turns.

Usage: python scripts/measurements/timing/overhead.py [OTHER_CHECKOUT]

Each command runs in a new Python and a new folder, once its kernels are compiled. Starting up counts as not training.
The other checkout runs only the commands that train nothing.
"""

import os
import sys
import tempfile
from pathlib import Path

from waits import THIS_CHECKOUT, other_checkouts, run

from dsr_bench import load_results
from dsr_gym import load_scenario

SMALL = "random-standard"
LARGE = "large-standard"
BENCHMARK = "--trainer sb3-ppo --compare published"
PUBLISHED_ROWS = "random-standard random-herding --compare published"
# This compiles all that the others need.
WARM_UP = "random-standard-0-04 festival --trainer sb3-ppo --steps 100 --episodes 20 --bound-samples 2"


class Timer:
    """Times `dsr leaderboard` in one checkout, once its kernels are compiled."""

    def __init__(self, checkout: Path, scratch: Path) -> None:
        self._checkout = checkout
        self._scratch = scratch
        self._runs = 0
        self.seconds(WARM_UP)

    def seconds(self, options: str) -> float:
        self._runs += 1
        arguments = ["-m", "dsr_bench", "leaderboard", *options.split()]
        seconds, _ = run(self._checkout, arguments, self._scratch / "cache", self._scratch / str(self._runs))
        return seconds

    def last_trainings(self) -> list[float]:
        """The seconds of each training of the last command."""
        rows = load_results(self._scratch / str(self._runs) / "results").rows
        return [row.planning_seconds or 0 for row in rows if row.steps and not row.source]


def print_share(timer: Timer, suite: str, steps: int, curves: bool) -> float:
    """Print the share of a benchmark that is not training. Return the time of one training."""
    total = timer.seconds(f"{suite} {BENCHMARK} --steps {steps} {'' if curves else '--no-curves'}")
    trainings = timer.last_trainings()
    training = sum(trainings) / len(trainings)
    rest = total / len(trainings) - training
    figures = f"{training:.1f} s | {rest:.1f} s | {rest / (rest + training):.0%}"
    print(f"| `{suite}` | {steps:,} | {'ten' if curves else 'none'} | {figures} |", flush=True)
    return training


def print_shares(timer: Timer) -> float:
    """Print the table. Return the time of one training on the small suite, with the default options."""
    print("| suite | budget | checkpoints | one training | all else, for each scenario | share that is not training |")
    print("| --- | ---: | --- | ---: | ---: | ---: |")
    for steps in (10_000, 100_000):
        print_share(timer, SMALL, steps, curves=False)
        training = print_share(timer, SMALL, steps, curves=True)
    print_share(timer, LARGE, 100_000, curves=True)
    return training


def main(others: list[Path]) -> None:
    if sys.platform == "linux":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as scratch:
        checkouts = [THIS_CHECKOUT, *others]
        timers = [Timer(checkout, Path(scratch, str(side))) for side, checkout in enumerate(checkouts)]
        training = print_shares(timers[0])
        # With another revenue, it has no stored reference.
        own_scenario = Path(scratch, "own.json")
        data = load_scenario("restaurants").to_dict()
        data["services"][0]["revenue"] += 0.01
        load_scenario(data).save(own_scenario)
        waits = {"the published rows": PUBLISHED_ROWS, "`restaurants`": "restaurants", "a copy": str(own_scenario)}
        for name, options in waits.items():
            ours, *theirs = (timer.seconds(options) for timer in timers)
            beside = "".join(
                f"; the other checkout takes {other:.1f} s, {other / ours:.2f} times that" for other in theirs
            )
            print(f"{name}: {ours:.1f} s, or {ours / training:.2f} trainings{beside}", flush=True)


if __name__ == "__main__":
    main(other_checkouts(__doc__))

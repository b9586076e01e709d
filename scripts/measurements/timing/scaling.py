"""Measure many scenarios beside one, as ratios within one run. Given another checkout, also compare with that.

Usage: python scripts/measurements/timing/scaling.py [OTHER_CHECKOUT]

`git worktree add ../earlier COMMIT` makes such a checkout. Both run on the libraries that are installed here.
"""

import itertools
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from speed import HEADER, Work, compare, native, rate, stepping
from waits import THIS_CHECKOUT, other_checkouts, packages_of

from dsr_baselines import NotApplicable, Optimal
from dsr_gym import Scenario, VectorObserveScenario, VectorObserveServices, random_scenario

NUM_ENVS = 1024
SERVICES = 10
HORIZON = 100
# An episode takes one more step to restart.
EPISODE = HORIZON + 1


def on_list(length: int, observed: bool = False) -> Work:
    listed = [random_scenario(SERVICES, HORIZON, seed) for seed in range(length)]
    envs = gym.make_vec("DSR-v0", NUM_ENVS, scenario=listed)
    return stepping(VectorObserveScenario(envs) if observed else envs, 20 * EPISODE)


def on_sizes(smallest: int, largest: int, wrapper: Callable[[Any], Any]) -> Work:
    """The work of stepping a list of 100 scenarios, whose numbers of services are spread evenly."""
    sizes = np.linspace(smallest, largest, 100).round().astype(int).tolist()
    listed = [random_scenario(size, HORIZON, seed) for seed, size in enumerate(sizes)]
    return stepping(wrapper(gym.make_vec("DSR-v0", NUM_ENVS, scenario=listed, pad=smallest < largest)), EPISODE)


def compare_padding() -> None:
    for smallest, largest in ((4, 10), (20, 200)):
        what = f"{smallest} to {largest} services, padded and by service, beside {largest} with `VectorObserveScenario`"
        padded = on_sizes(smallest, largest, VectorObserveServices)
        compare(what, padded, on_sizes(largest, largest, VectorObserveScenario), rounds=21)


def on_function() -> Work:
    def draw(rng: np.random.Generator) -> Scenario:
        return random_scenario(SERVICES, HORIZON, int(rng.integers(2**63)))

    return stepping(gym.make_vec("DSR-v0", NUM_ENVS, scenario=draw), EPISODE)


def solving() -> Work:
    """The work of solving a scenario. Each call takes the next of those that reach.py solves."""
    seeds = itertools.count()

    def work() -> float:
        with suppress(NotApplicable):
            Optimal(random_scenario(15, HORIZON, next(seeds)), tolerance=1e-3)
        return 1

    return work


WORKS: dict[str, Callable[[], Work]] = {"function": on_function, "one": native, "optimal": solving}


def serve() -> None:
    """Do each piece of work that is named on the input, and answer with its amount."""
    # This compiles the kernels before anything is timed.
    Optimal(random_scenario(15, HORIZON, 4), tolerance=2e-3)
    prepared = cache(lambda name: WORKS[name]())
    for line in sys.stdin:
        print(prepared(line.strip())(), flush=True)


@contextmanager
def working_in(checkout: Path) -> Iterator[Callable[[str], Work]]:
    """Start a process with the code of that checkout, and yield a function from a name to the work done there."""
    command = [sys.executable, __file__, "--serve"]
    environment = os.environ | {"PYTHONPATH": packages_of(checkout)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True) as other:

        def ask(name: str) -> float:
            print(name, file=other.stdin, flush=True)
            return float(next(other.stdout or iter([])))

        yield lambda name: lambda: ask(name)


def compare_solving(ours: Work, theirs: Work) -> None:
    """Compare the times to solve ten scenarios, each with itself: they take from a tenth of a second to a minute."""
    mine, other = np.array([(1 / rate(ours), 1 / rate(theirs)) for _ in range(10)]).T
    ratios = other / mine
    what = "`Optimal` on ten scenarios with 15 services, beside the other checkout"
    print(f"| {what} | {mine.sum():.0f} s | {other.sum():.0f} s | {other.sum() / mine.sum():.2f} |")
    print(f"| the median of the ten, from {ratios.min():.2f} to {ratios.max():.2f} | | | {np.median(ratios):.2f} |")


def main(others: list[Path]) -> None:
    print(HEADER)
    one = on_list(1)
    compare("a list of 4 scenarios, beside one", on_list(4), one, rounds=41)
    compare("a list of 1,000, beside one", on_list(1000), one, rounds=41)
    compare("the same with `VectorObserveScenario`, beside one without", on_list(1000, observed=True), one, rounds=21)
    compare("a function that draws each scenario, beside one", on_function(), one)
    compare_padding()
    if not others:
        return
    with working_in(THIS_CHECKOUT) as ours, working_in(others[0]) as theirs:
        compare(
            "a function that draws scenarios, beside the other checkout",
            ours("function"),
            theirs("function"),
            rounds=41,
        )
        compare("one scenario, beside the other checkout", ours("one"), theirs("one"), rounds=101)
        compare_solving(ours("optimal"), theirs("optimal"))


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
    else:
        main(other_checkouts(__doc__))

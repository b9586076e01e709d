"""Time what users wait for. Given another checkout, time both in turns, to see what a change has done.

Usage: python scripts/measurements/timing/waits.py [OTHER_CHECKOUT]

`git worktree add ../earlier COMMIT` makes such a checkout. Both run on the libraries that are installed here.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from subprocess import DEVNULL

import numpy as np

THIS_CHECKOUT = Path(__file__).resolve().parents[3]
ROUNDS = 3
COMMANDS = (
    "leaderboard",
    "train bistros --steps 1000000",
    "train restaurants --steps 1000000",
)
FIRST_STEP = "import os, gymnasium as gym; env = gym.make('dsr_gym:DSR-v0'); env.reset(); env.step(1); os._exit(0)"


def packages_of(checkout: Path) -> str:
    """The `PYTHONPATH` under which Python imports that checkout's code."""
    return os.pathsep.join(str(checkout / part) for part in ("", "baselines", "agents", "scripts"))


def run(checkout: Path, arguments: list[str], cache: Path, folder: Path) -> tuple[float, float]:
    """The seconds that Python takes with these arguments, in a new folder, and the MiB of its largest process."""
    environment = os.environ | {"PYTHONPATH": packages_of(checkout), "NUMBA_CACHE_DIR": str(cache)}
    folder.mkdir(parents=True)
    command = [sys.executable, *arguments]
    started = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=DEVNULL, stderr=DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def measure(what: str, arguments: list[str], checkouts: list[Path], cold: bool) -> None:
    """Print each checkout's median time and memory."""
    costs: list[list[tuple[float, float]]] = [[] for _ in checkouts]
    with tempfile.TemporaryDirectory() as scratch:
        # A warm cache takes a round to fill.
        for number in range(ROUNDS if cold else ROUNDS + 1):
            for side, checkout in enumerate(checkouts):
                cache = Path(scratch, f"cache-{side}-{number if cold else 0}")
                costs[side].append(run(checkout, arguments, cache, Path(scratch, str(number), str(side))))
    medians = [np.median(rounds[-ROUNDS:], axis=0) for rounds in costs]
    print(f"| {what} |", *(f"{seconds:.1f} s | {memory:.0f} MiB |" for seconds, memory in medians), flush=True)


def main(others: list[Path]) -> None:
    checkouts = [THIS_CHECKOUT, *others]
    print("| wait | time | peak memory |", *("time in the other checkout | memory |" for _ in others))
    print("| --- |", *("---: | ---: |" for _ in checkouts))
    measure("first use: from starting Python to the first step", ["-c", FIRST_STEP], checkouts, cold=True)
    measure("first use: `dsr leaderboard`", ["-m", "dsr_bench", "leaderboard"], checkouts, cold=True)
    for command in COMMANDS:
        measure(f"once compiled: `dsr {command}`", ["-m", "dsr_bench", *command.split()], checkouts, cold=False)


def other_checkouts(usage: str | None) -> list[Path]:
    """The checkout that the command line names, if any."""
    others = [Path(argument).resolve() for argument in sys.argv[1:]]
    if len(others) > 1 or not all((other / "dsr_gym").is_dir() for other in others):
        sys.exit(usage)
    return others


if __name__ == "__main__":
    main(other_checkouts(__doc__))

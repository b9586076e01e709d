"""Time a short training on the leaderboard beside a direct call. Given another checkout, time both in turns.

Usage: python scripts/measurements/timing/short_run.py [OTHER_CHECKOUT]

The trainer is the README's. Each command runs in a new Python and a new directory, once its kernels are compiled.
"""

import re
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

from waits import THIS_CHECKOUT, other_checkouts, run

ROUND_COUNT = 5
STEPS = 8192
DIRECT_CALL = "import dsr_bench, runpy; runpy.run_path({path!r})['my_ppo'](dsr_bench.TrainingTask('bistros', {steps}))"


def write_readme_trainer(path: Path) -> None:
    (source,) = re.findall(r"```py\n(# mine\.py\n.*?)```", (THIS_CHECKOUT / "README.md").read_text("utf-8"), re.S)
    path.write_text(source, "utf-8")


def main(checkouts: list[Path]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "mine.py")
        write_readme_trainer(path)
        leaderboard = ["-m", "dsr_bench", "leaderboard", "bistros", f"--trainer={path}:my_ppo", f"--steps={STEPS}"]
        commands = {
            "called directly": ["-c", DIRECT_CALL.format(path=str(path), steps=STEPS)],
            "on the leaderboard, beside greedy": [*leaderboard, "--policy=greedy"],
            "on the leaderboard, beside all built-in policies": leaderboard,
        }
        seconds = defaultdict(list)
        # The first round compiles.
        for round_index in range(ROUND_COUNT + 1):
            for checkout_index, checkout in enumerate(checkouts):
                for command_index, (name, arguments) in enumerate(commands.items()):
                    directory = Path(scratch, f"{round_index}-{checkout_index}-{command_index}")
                    elapsed, _ = run(checkout, arguments, Path(scratch, f"cache-{checkout_index}"), directory)
                    seconds[checkout, name].append(elapsed)
    for checkout in checkouts:
        medians = {name: median(seconds[checkout, name][1:]) for name in commands}
        print(f"{checkout}\n\n| the README's PPO | time | ratio |\n| --- | ---: | ---: |")
        for name, elapsed in medians.items():
            print(f"| {name} | {elapsed:.1f} s | {elapsed / medians['called directly']:.2f} |")


if __name__ == "__main__":
    main([THIS_CHECKOUT, *other_checkouts(__doc__)])

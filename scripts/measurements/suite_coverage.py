"""How often the 95% interval over a suite covers the true mean share, and what pooling the episodes does to it.

Usage: python scripts/measurements/suite_coverage.py [DRAWS]

The scenarios of many draws form a population, whose mean is known from 10,000 episodes on each. Suites of twenty are
sampled from it, and each is scored both with those episodes and with the default, pooled ones.
"""

import sys
import tempfile

import numpy as np

from dsr_bench import Results, Row, leaderboard
from dsr_bench.statistics.intervals import ReturnSample, compute_interval, compute_scenario_interval, compute_t_interval
from dsr_gym import draw_suite
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES
from dsr_gym.support.arrays import Floats

SUITES = ("random-standard", "random-herding")
FIRST_DRAW = 100
REPETITIONS = 4000
MANY_EPISODES = 10_000
# For the policy that loses an episode now and then.
POOLED_EPISODES = 1000
BATCHES = 5
UNPOOLED_BATCH = 100
STAKE = 0.03
TRIALS = 400
# For agents that play every scenario.
SHARED_MEAN = 0.9
# The standard deviations of a share between scenarios, and of one agent's on one scenario.
SCENARIO_SPREAD = 0.02
OWN_SPREAD = 0.01
SHARED_TRIALS = 1000


def populations(results: Results) -> dict[str, Floats]:
    """The shares on all scenarios, for each case that is measured."""
    shares = results.shares()
    greedy = np.array(list(shares["greedy"].values()))
    index = np.array(list(shares["price-index"].values()))
    found = {"`greedy`": greedy, "`price-index`": index, "their paired difference": index - greedy}
    for failures in (5, 3, 1):
        mixed = np.concatenate([greedy] * failures + [index] * (10 - failures))
        found[f"a trainer that ends as `greedy` in {failures} of 10 runs, and else as `price-index`"] = mixed
    return found


def compare(precise: Floats, pooled: Floats, size: int) -> str:
    """The coverage of Student's interval and of ours, that of ours with pooled episodes, and its relative width."""
    suites = np.random.default_rng(0).integers(len(precise), size=(REPETITIONS, size))
    cells = []
    widths = []
    for rule, shares in (
        (compute_t_interval, precise),
        (compute_scenario_interval, precise),
        (compute_scenario_interval, pooled),
    ):
        intervals = [rule(shares[suite]) for suite in suites]
        low = np.array([each.low for each in intervals])
        high = np.array([each.high for each in intervals])
        cells.append(f"{np.mean((low <= precise.mean()) & (precise.mean() <= high)):.1%}")
        widths.append(np.mean(high - low))
    _, precise_width, pooled_width = widths
    return " | ".join([*cells, f"{pooled_width / precise_width:.3f}"])


def coverage_of_lost_episodes(suite: Results, chance: float, pooled: bool) -> str:
    """The coverage and the mean width for a simulated policy: optimal, but losing an episode with this chance."""
    rng = np.random.default_rng(0)
    episodes = POOLED_EPISODES if pooled else MANY_EPISODES
    batch = episodes // BATCHES if pooled else UNPOOLED_BATCH

    def scored(row: Row) -> Row:
        returns = (rng.random((1, episodes)) >= chance).astype(float)
        estimate = compute_interval(
            ReturnSample(returns=returns, upper_bound=1.0, max_decision_loss=STAKE, batch_size=batch)
        )
        others = {"policy": "simulated", "share": estimate.mean, "reference": 1.0, "pooled": pooled}
        return row.model_copy(update=estimate._asdict() | others)

    covered = 0
    width = 0.0
    for _ in range(TRIALS):
        boards = [board.model_copy(update={"rows": [scored(board.rows[0])]}) for board in suite.boards]
        (line,) = suite.model_copy(update={"boards": boards}).summary
        covered += (line.low or 0) <= 1 - chance <= (line.high or 0)
        width += (line.high or 0) - (line.low or 0)
    return f"{covered / TRIALS:.1%} | {100 * width / TRIALS:.3f}"


def coverage_of_shared_agents(suite: Results, agents: int, spread: float) -> str:
    """The coverage for simulated agents that each play the whole suite.

    `spread` is the standard deviation between trainings.
    """
    rng = np.random.default_rng(0)
    size = len(suite.boards)
    covered = 0
    for _ in range(SHARED_TRIALS):
        by_agent = rng.normal(0, spread, (agents, 1))
        by_scenario = rng.normal(0, SCENARIO_SPREAD, size)
        by_both = rng.normal(0, OWN_SPREAD, (agents, size))
        shares = SHARED_MEAN + by_agent + by_scenario + by_both
        boards = [
            board.model_copy(update={"rows": rows_of_a_team(board.rows[0], own)})
            for board, own in zip(suite.boards, shares.T, strict=True)
        ]
        (line,) = suite.model_copy(update={"boards": boards}).summary
        covered += (line.low or 0) <= SHARED_MEAN <= (line.high or 0)
    return f"{covered / SHARED_TRIALS:.1%}"


def rows_of_a_team(template: Row, shares: Floats) -> list[Row]:
    """A row for the mean of these agents' shares, and then one for each agent."""

    def row(policy: str, group: str, share: float) -> Row:
        figures = dict.fromkeys(["mean", "low", "high", "share"], share)
        return template.model_copy(
            update=figures | {"policy": policy, "group": group, "reference": 1, "one_agent": True}
        )

    return [row("team", "", shares.mean()), *(row(str(seed), "team", share) for seed, share in enumerate(shares))]


def print_shared_agents(suite: Results) -> None:
    for spread in (0.002, 0.01, 0.03):
        cells = (coverage_of_shared_agents(suite, agents, spread) for agents in (1, 2, 3, 10))
        print(f"| {100 * spread:g} | {' | '.join(cells)} |", flush=True)


def main(draws: int) -> None:
    for name in SUITES:
        suite = DRAWN_SUITES[name]
        scenarios = [scenario for draw in range(draws) for scenario in draw_suite(name, FIRST_DRAW + draw)]
        with tempfile.TemporaryDirectory() as out:
            precise = leaderboard(scenarios, ["greedy", "price-index"], MANY_EPISODES, out=out, jobs=2, figures=False)
            pooled = leaderboard(scenarios, ["greedy", "price-index"], None, out=out, jobs=2, figures=False)
        for case, shares in populations(precise).items():
            print(f"| {name} | {case} | {compare(shares, populations(pooled)[case], suite.size)} |", flush=True)
    one_suite = next(iter(pooled.suites.values()))
    print_shared_agents(one_suite)
    for one_in in (500, 2000, 5000, 20_000):
        cells = (coverage_of_lost_episodes(one_suite, 1 / one_in, is_pooled) for is_pooled in (False, True))
        print(f"| one episode in {one_in:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)

"""Measure speeds as ratios within one run, and how costs grow with size.

Usage: python scripts/measurements/timing/speed.py [PART ...]

The parts are environment, counting, processes, memory, peers, evaluation, optimum, lp, contention, training and growth.
"""

import importlib.util
import itertools
import math
import runpy
import statistics
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numba
import numpy as np

from dsr_baselines import LPGA, ContentionIndex, Greedy, Optimal, solve_lp
from dsr_gym import Scenario, evaluate, load_scenario, random_scenario
from dsr_gym.support.arrays import Array, aligned

SCENARIO = "food-court"
NUM_ENVS = 1024
HEADER = "| what | ours | theirs | ratio |\n| --- | ---: | ---: | ---: |"
Work = Callable[[], float]
"""Does something, and returns how many units of work that was."""

_nudges = itertools.count(1)


def fresh(scenario: Scenario) -> Scenario:
    """The same problem to twelve digits, for which nothing is remembered."""
    return replace(scenario, gamma=(scenario.gamma or 2) + 1e-14 * next(_nudges))


def rate(work: Work) -> float:
    """The units of work that one call does in a second."""
    started = time.perf_counter()
    return work() / (time.perf_counter() - started)


def timed(job: Callable[[Scenario], object], scenario: Scenario) -> float:
    """The seconds that a job takes on this scenario."""
    started = time.perf_counter()
    job(scenario)
    return time.perf_counter() - started


def compare(what: str, ours: Work, theirs: Work, rounds: int = 9) -> None:
    """Print the rates of two works, and their ratio.

    They take turns, so that both feel the same load. The median also leaves out a round that compiles.
    """
    pairs = [(rate(ours), rate(theirs)) for _ in range(rounds)]
    mine, other = (statistics.median(side) for side in zip(*pairs, strict=True))
    print(f"| {what} | {mine:.3g}/s | {other:.3g}/s | {mine / other:,.3g} |", flush=True)


def stepping(env: Any, steps: int) -> Work:
    """The work of taking this many steps with random actions."""
    env.action_space.seed(0)
    env.reset(seed=0)
    num_envs = getattr(env, "num_envs", None)
    actions = [env.action_space.sample() for _ in range(min(steps, 100))]

    def work() -> float:
        for action in itertools.islice(itertools.cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if num_envs is None and (terminated or truncated):
                env.reset()
        return steps * (num_envs or 1)

    return work


def native() -> Work:
    return stepping(gym.make_vec("DSR-v0", NUM_ENVS, scenario=SCENARIO), 2020)


def environment() -> None:
    single = gym.make("DSR-v0", scenario=SCENARIO)
    cartpole = gym.make("CartPole-v1")
    compare("`gym.make` steps, beside CartPole", stepping(single, 20_000), stepping(cartpole, 20_000))
    compare(
        "1,024 environments, beside CartPole's vector", native(), stepping(gym.make_vec("CartPole-v1", NUM_ENVS), 500)
    )
    sync = gym.make_vec("DSR-v0", NUM_ENVS, "sync", scenario=SCENARIO)
    compare("1,024 environments, beside `SyncVectorEnv`", native(), stepping(sync, 10))
    same_step = gym.make_vec("DSR-v0", NUM_ENVS, scenario=SCENARIO, autoreset_mode="SameStep")
    compare("same-step resets, beside next-step ones", stepping(same_step, 2020), native())
    listed = [load_scenario(SCENARIO).vary(demand=demand) for demand in (0.7, 0.8, 0.9, 1)]
    switching = stepping(gym.make("DSR-v0", scenario=listed), 20_000)
    compare("`gym.make` with a list of four, beside one", switching, stepping(single, 20_000))


def counting() -> None:
    """Compare a trainer's environments, which count their steps, with the same ones without that."""
    # Imported here, because scaling.py also loads this file in another checkout, which may lack it.
    from dsr_bench import TrainingTask

    task = TrainingTask(SCENARIO, 10**12)
    for num_envs in (NUM_ENVS, 128):
        counted = task.vector_env(num_envs)
        plain = gym.make_vec("DSR-v0", num_envs, scenario=SCENARIO)
        what = f"a trainer's {num_envs:,} parallel environments, beside uncounted ones"
        compare(what, stepping(counted, 5050), stepping(plain, 5050), rounds=41)
    made = gym.make("DSR-v0", scenario=SCENARIO)
    compare("a trainer's single environment, beside `gym.make`", stepping(task.env(), 20_000), stepping(made, 20_000))


_SHORT_TRAINER = """
from stable_baselines3 import PPO

def train(task):
    return PPO("MlpPolicy", task.sb3_env(8), n_steps=32, seed=task.seed).learn(task.steps)
"""


def processes() -> None:
    """Compare a short training and its score in a fresh process with the same in this one."""
    from dsr_bench import leaderboard

    def seconds(trainer: Any, seeds: int) -> float:
        started = time.perf_counter()
        results = leaderboard("bistros", [], 100, trainers={"short": trainer}, steps=256, seeds=seeds)
        if results.failed:
            raise RuntimeError(results.failed[0].note)
        return time.perf_counter() - started

    few = 2
    many = 22
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "short_trainer.py")
        file.write_text(_SHORT_TRAINER)
        in_this_process = runpy.run_path(str(file))["train"]
        trainers = (f"{file}:train", in_this_process)
        seconds(in_this_process, few)
        rounds = [[(seconds(trainer, few), seconds(trainer, many)) for trainer in trainers] for _ in range(3)]
    for_few, for_many = np.median(rounds, axis=0).T
    fresh_each, shared_each = (for_many - for_few) / (many - few)
    what = "short trainings in fresh processes, beside one process"
    print(f"| {what} | {1 / fresh_each:.3g}/s | {1 / shared_each:.3g}/s | {shared_each / fresh_each:.3g} |")
    fresh_few, shared_few = for_few
    once = fresh_few - shared_few - few * (fresh_each - shared_each)
    print(f"A fresh process adds {fresh_each - shared_each:.2f} s to each training, and {once:.1f} s to a run.")


def move_bytes(queues: Array, first: Array, second: Array, completed: Array, observations: Array) -> None:
    """Read and write what a step must: each queue and the two words of its generator, and two outputs."""
    for i in range(len(queues)):
        queues[i] += 1
        first[i] += 1
        second[i] += 1
        completed[i] = observations[i] = queues[i]


def memory() -> None:
    envs = gym.make_vec("DSR-v0", NUM_ENVS, scenario="restaurants")
    size = NUM_ENVS * load_scenario("restaurants").n_services
    state = [aligned(np.zeros(size, np.int32)) for _ in range(3)]

    compiled = numba.njit(move_bytes)

    def only_traffic() -> float:
        for _ in range(1601):
            compiled(*state, np.empty(size, np.int32), np.empty(size, np.float32))
        return 1601 * NUM_ENVS

    compare("1,024 environments of `restaurants`, beside its memory traffic alone", stepping(envs, 1601), only_traffic)


def peers() -> None:
    """Compare with CartPole in two libraries that are built for speed. They may use every core."""
    for library, measure in (("envpool", envpool_cartpole), ("gymnax", gymnax_cartpole)):
        if importlib.util.find_spec(library):
            measure()
        else:
            print(f"{library} is not installed, and is left out", file=sys.stderr)


def envpool_cartpole() -> None:
    pool = importlib.import_module("envpool").make_gymnasium("CartPole-v1", num_envs=NUM_ENVS)
    actions = np.random.default_rng(0).integers(2, size=(100, NUM_ENVS))
    pool.reset()

    def work() -> float:
        for action in actions:
            pool.step(action)
        return actions.size

    compare("1,024 environments, beside EnvPool's CartPole", native(), work)


def gymnax_cartpole() -> None:
    jax = importlib.import_module("jax")
    cartpole, parameters = importlib.import_module("gymnax").make("CartPole-v1")
    keys = jax.random.split(jax.random.key(0), (201, NUM_ENVS))
    _, start = jax.vmap(cartpole.reset, (0, None))(keys[0], parameters)
    inputs = keys[1:], jax.random.randint(jax.random.key(1), (200, NUM_ENVS), 0, 2)
    one_by_one = list(zip(*inputs, strict=True))

    def step(state: Any, given: Any) -> tuple[Any, Any]:
        step_keys, actions = given
        # gymnax 1.1 returns two flags where earlier releases return one.
        observation, state, reward, *flags, _ = jax.vmap(cartpole.step, (0, 0, 0, None))(
            step_keys, state, actions, parameters
        )
        return state, (observation, reward, flags)

    one_step = jax.jit(step)

    def from_python() -> float:
        state = start
        for given in one_by_one:
            state, _ = one_step(state, given)
        jax.block_until_ready(state)
        return 200 * NUM_ENVS

    rollout = jax.jit(lambda state, all_inputs: jax.lax.scan(step, state, all_inputs))

    def in_one_call() -> float:
        jax.block_until_ready(rollout(start, inputs))
        return 200 * NUM_ENVS

    compare("1,024 environments, beside gymnax's CartPole", native(), from_python)
    compare("the same, with its 200 steps in one compiled call", native(), in_one_call)


def evaluation() -> None:
    def playing(policy: Any) -> Work:
        return lambda: len(evaluate(policy, SCENARIO).returns) * load_scenario(SCENARIO).horizon

    compare("`evaluate` of greedy, beside raw steps", playing(Greedy(SCENARIO)), native())
    compare("`evaluate` of LPGA, beside raw steps", playing(LPGA(SCENARIO)), native())


def plain_induction(scenario: Scenario) -> float:
    """The optimum by backward induction in NumPy over all queue lengths, with the service step one axis at a time."""
    data = np.array([(s.revenue, s.join_prob, s.service_prob) for s in scenario.services], dtype=float)
    revenues, _, service_probs = data.T
    lengths = np.arange(scenario.horizon + 1)
    grid = np.meshgrid(*[lengths] * len(data), indexing="ij", sparse=True)
    value = -sum(revenue * queue for revenue, queue in zip(revenues, grid, strict=True))
    shorter = np.maximum(lengths - 1, 0)
    longer = np.minimum(lengths + 1, scenario.horizon)
    for arrival in reversed(scenario.arrival_prob):
        for j, service in enumerate(service_probs):
            value = (1 - service) * value + service * np.take(value, shorter, axis=j)
        best = np.zeros_like(value)
        for j, (revenue, joining, service) in enumerate(data):
            chance = arrival * joining * (scenario.gamma or 1) ** (-grid[j] / service)
            np.maximum(best, chance * (revenue + np.take(value, longer, axis=j) - value), out=best)
        value = value + best
    return float(np.ravel(value)[0])


def optimum() -> None:
    bistros = load_scenario("bistros")
    exact = Optimal(bistros).value

    def solving(method: Callable[[Scenario], float]) -> Work:
        def work() -> float:
            if not math.isclose(method(fresh(bistros)), exact, rel_tol=1e-8):
                raise RuntimeError("the two programs disagree")
            return 1

        return work

    compare(
        "`Optimal` on `bistros`, beside NumPy", solving(lambda s: Optimal(s).value), solving(plain_induction), rounds=1
    )


def lp() -> None:
    def solving(method: str) -> Work:
        solve_lp("bistros", method)
        seeds = itertools.count()
        return lambda: float(solve_lp(random_scenario(20, 200, next(seeds)), method, tolerance=1e-4).converged)

    compare("LP to 1e-4 at n = 20, T = 200, beside HiGHS", solving("decomposition"), solving("highs"), rounds=5)


def contention() -> None:
    ContentionIndex(random_scenario(30, 200))
    for name, load in (("falling curves", None), ("herding", 0.12)):
        ratios = []
        for seed in range(10):
            # The LP is remembered, so the second time is that of the index alone.
            scenario = random_scenario(100, 800, seed, load=load, herding=name == "herding")
            solving = timed(solve_lp, scenario)
            ratios.append(timed(ContentionIndex, scenario) / solving)
        figures = f"median {statistics.median(ratios):.1f}, highest {max(ratios):.1f}"
        print(f"- The contention index in times the LP, at n = 100 and T = 800, with {name}: {figures}")
    for n in (50, 100, 200):
        scenario = random_scenario(n, 8 * n, load=0.12, herding=True)
        print(f"- n = {n}: the LP {cost(solve_lp, scenario)}; with the index {cost(ContentionIndex, scenario)}")


def training() -> None:
    import torch
    from stable_baselines3 import PPO

    import dsr_agents

    torch.set_num_threads(1)
    dsr_agents.train(SCENARIO, steps=1)
    stock = PPO("MlpPolicy", gym.make("DSR-v0", scenario=SCENARIO), seed=0, device="cpu")

    def ours() -> float:
        dsr_agents.train(SCENARIO, steps=2**20)
        return 2**20

    compare("PPO training steps, beside stock PPO", ours, lambda: stock.learn(8192).num_timesteps, rounds=3)


def cost(job: Callable[[Scenario], object], scenario: Scenario) -> str:
    """The time and the peak memory of a job, once it is compiled."""
    job(fresh(scenario))
    first = fresh(scenario)
    second = fresh(scenario)
    seconds = timed(job, first)
    tracemalloc.start()
    job(second)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return f"{seconds:.3f} s, {peak / 2**20:.1f} MiB"


def growth() -> None:
    def sweeps(scenario: Scenario) -> None:
        with warnings.catch_warnings(action="ignore"):
            solve_lp(scenario, "decomposition", tolerance=1e-9, max_sweeps=100)

    print("\n| size | `evaluate` of greedy | 100 sweeps of the LP |\n| --- | ---: | ---: |")
    for n, horizon, episodes in ((20, 200, 2000), (200, 200, 2000), (20, 2000, 2000), (20, 200, 20_000)):
        scenario = random_scenario(n, horizon)
        playing = cost(lambda s, count=episodes: evaluate(Greedy(s), s, count), scenario)  # type: ignore[misc]
        print(f"| n = {n}, T = {horizon:,}, {episodes:,} episodes | {playing} | {cost(sweeps, scenario)} |")
    print()
    for scenario in (load_scenario("restaurants"), random_scenario(1000, 1440)):
        print(f"- LP to 1e-3 on `{scenario.name}`: {cost(lambda s: solve_lp(s, tolerance=1e-3), scenario)}")


if __name__ == "__main__":
    measurements = (
        environment,
        counting,
        processes,
        memory,
        peers,
        evaluation,
        optimum,
        lp,
        contention,
        training,
        growth,
    )
    parts = {part.__name__: part for part in measurements}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    print(HEADER)
    for name in sys.argv[1:] or parts:
        parts[name]()

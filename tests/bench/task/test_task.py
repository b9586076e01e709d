import copy
import gc
import multiprocessing
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from sb3_contrib import MaskablePPO

import dsr_agents
import dsr_gym
from dsr_baselines import regret
from dsr_bench import TrainingTask, leaderboard
from dsr_bench.task.budget import BudgetExhausted
from dsr_gym import DSREnv, DSRVectorEnv, Scenario, load_scenario
from dsr_gym.simulation.seed_ranges import Purpose
from examples import GENERAL, scenario


def create_envs(task):
    return task.env(), task.vector_env(3), task.sb3_env(5)


def run_steps(task, seed=None):
    """Return the observations of ten steps in each kind of environment."""
    single, vector, sb3 = create_envs(task)
    single.reset(seed=seed), vector.reset(seed=seed), sb3.seed(seed), sb3.reset()
    steps = [(single.step(1), vector.step(np.ones(3, int)), sb3.step(np.ones(5, int))) for _ in range(10)]
    return [np.array([step[kind][0] for step in steps]).tolist() for kind in range(3)]


def test_all_envs_count_against_one_budget():
    fractions = []
    task = TrainingTask("bistros", 100, progress=fractions.append)
    run_steps(task)
    assert task.steps_used == 10 * (1 + 3 + 5)
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_envs_match_plain_envs_on_training_seeds(mode):
    task = TrainingTask(GENERAL, 1000)
    seed = task._map_seed(7)
    assert seed >> 60 == task._map_seed(2**64 - 1) >> 60 == Purpose.TRAINING
    task_env, plain_env = task.vector_env(4, autoreset_mode=mode), DSRVectorEnv(4, GENERAL, autoreset_mode=mode)
    assert (task_env.metadata["autoreset_mode"], task_env.observation_space) == (
        plain_env.autoreset_mode,
        plain_env.observation_space,
    )
    np.testing.assert_equal(task_env.reset(seed=7), plain_env.reset(seed=seed))
    for actions in np.random.default_rng(0).integers(4, size=(20, 4)):
        assert data_equivalence(task_env.step(actions), plain_env.step(actions), exact=True)
    task_env, plain_env = task.env(), DSREnv(GENERAL)
    np.testing.assert_equal(task_env.reset(seed=7), plain_env.reset(seed=seed))
    np.testing.assert_equal([task_env.step(1) for _ in range(7)], [plain_env.step(1) for _ in range(7)])
    check_env(task_env, skip_render_check=True)


def test_episodes_are_reproducible_with_and_without_seed():
    unseeded, seeded = run_steps(TrainingTask("bistros", 100)), run_steps(TrainingTask("bistros", 100), 1)
    assert (run_steps(TrainingTask("bistros", 100)), run_steps(TrainingTask("bistros", 100), 1)) == (unseeded, seeded)
    task = TrainingTask("bistros", 1000)
    run_steps(task)
    for other in (seeded, run_steps(task), run_steps(TrainingTask("bistros", 100, seed=1))):
        assert all(first != second for first, second in zip(unseeded, other, strict=True))


def test_task_seed_differs_between_scenarios():
    seeds = {TrainingTask(name, 1, seed).seed for name in ("bistros", "clinics") for seed in (0, 1)}
    assert len(seeds) == 4
    assert max(seeds) < 2**31


def test_no_attribute_exposes_scenario():
    task = TrainingTask("bistros", 100)
    assert (task.horizon, task.revenue.tolist()) == (40, [s.revenue for s in load_scenario("bistros").services])
    visited_ids, pending = set(), [task, *create_envs(task)]
    while pending:
        item = pending.pop()
        assert not isinstance(item, Scenario | DSREnv | DSRVectorEnv)
        # On a class, `scenario` is a property object and holds no value.
        assert isinstance(item, type) or not hasattr(item, "scenario")
        if id(item) not in visited_ids and not isinstance(item, type):
            visited_ids.add(id(item))
            pending += [*getattr(item, "__dict__", {}).values(), getattr(item, "__self__", None)]
    with pytest.raises(AttributeError):
        task.sb3_env(2).get_attr("scenario")


def test_envs_reject_copying_and_initial_state_options():
    task = TrainingTask("bistros", 100)
    single, vector, sb3 = create_envs(task)
    assert copy.copy(task) is copy.deepcopy(task) is task
    for item in (single, vector, sb3):
        for copy_function in (copy.copy, copy.deepcopy, pickle.dumps):
            with pytest.raises(TypeError, match="cannot be copied"):
                copy_function(item)
    options = {"queues": [3, 0, 0, 0]}
    sb3.set_options(options)
    for reset in (lambda: single.reset(options=options), lambda: vector.reset(options=options), sb3.reset):
        with pytest.raises(ValueError, match="cannot choose the queues"):
            reset()


def run_actor(env_or_factory, results):
    """Run one episode without seeding the environment."""
    env = env_or_factory() if callable(env_or_factory) else env_or_factory
    env.reset()
    results.put([env.step(1)[4]["joined"] for _ in range(40)])


def collect_actor_episodes(method, sources):
    context = multiprocessing.get_context(method)
    results = context.Queue()
    actors = [context.Process(target=run_actor, args=(env_or_factory, results)) for env_or_factory in sources]
    for actor in actors:
        actor.start()
    episodes = sorted(results.get(timeout=120) for _ in actors)
    for actor in actors:
        actor.join()
    return episodes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods()[:2])
def test_actors_share_budget_and_run_distinct_episodes(method):
    task = TrainingTask("bistros", 1000)
    run_steps(task)
    first, second, third = collect_actor_episodes(method, [task.env, task.env, task.env()])
    assert task.steps_used == 90 + 3 * 40
    assert first != second != third
    if method == "fork":
        repeated_task = TrainingTask("bistros", 1000)
        run_steps(repeated_task)
        assert collect_actor_episodes(method, [repeated_task.env, repeated_task.env, repeated_task.env()]) == [
            first,
            second,
            third,
        ]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_envs_work_with_async_vector_env_and_registry():
    task = TrainingTask("bistros", 1000)
    envs = gym.vector.AsyncVectorEnv([task.env] * 2)
    envs.reset(seed=0)
    for _ in range(5):
        envs.step(np.ones(2, int))
    envs.close()
    gym.register("Mine-v0", entry_point=task.env)
    try:
        env = gym.make("Mine-v0")
        env.reset()
        env.step(1)
        assert env.spec.id == "Mine-v0"
    finally:
        del gym.registry["Mine-v0"]
    assert task.steps_used == 11


def test_unpickled_finished_task_rejects_steps():
    task = TrainingTask("bistros", 1000)
    run_steps(task)
    saved = pickle.dumps(task)
    del task
    gc.collect()
    loaded = pickle.loads(saved)
    assert (loaded.steps, loaded.steps_used) == (1000, 90)
    with pytest.raises(RuntimeError, match="training is over"):
        run_steps(loaded)


def test_invalid_action_consumes_no_step_and_keeps_state():
    task, control_task = TrainingTask("bistros", 1000), TrainingTask("bistros", 1000)
    for env, other, size in zip(create_envs(task), create_envs(control_task), [(), 3, 5], strict=True):
        env.reset(), other.reset()
        for _ in range(10):
            with pytest.raises(ValueError, match="out of range"):
                env.step(np.full(size, 9))
            np.testing.assert_equal(env.step(np.ones(size, int)), other.step(np.ones(size, int)))
    assert task.steps_used == 90


def test_reset_seeds_np_random():
    envs = TrainingTask("bistros", 100).vector_env(2)
    envs.reset(seed=7)
    assert (envs.np_random_seed, envs.np_random.random()) == (7, np.random.default_rng(7).random())


def test_sb3_env_reports_monitor_info():
    envs = TrainingTask("bistros", 100).sb3_env(2)
    envs.reset()
    assert [set(info) for info in envs.reset_infos] == [{"arrived", "joined", "completed"}] * 2
    infos = [envs.step(np.ones(2, int))[3] for _ in range(40)][-1]
    assert (set(infos[1]["episode"]), infos[1]["episode"]["l"]) == ({"r", "l", "t"}, 40)


def test_budget_is_exhausted_at_150_percent():
    task = TrainingTask("bistros", 100_000)
    envs, actions = task.vector_env(1000), np.zeros(1000, int)
    envs.reset()
    for _ in range(150):
        envs.step(actions)
    with pytest.raises(BudgetExhausted):
        envs.step(actions)


@pytest.mark.slow
@pytest.mark.parametrize("create_env", [TrainingTask.env, lambda task: task.sb3_env(4)], ids=["env", "sb3_env"])
def test_maskable_ppo_trains_and_is_scored(create_env):
    models = []

    def train(task):
        models.append(MaskablePPO("MlpPolicy", create_env(task), n_steps=64, n_epochs=1, seed=task.seed))
        return models[0].learn(task.steps)

    (row,) = leaderboard("bistros", [], 50, trainers=[train], steps=256).rows
    assert (row.status, row.steps_used, row.rank) == ("ok", 256, 1)
    assert row.mean == pytest.approx(regret(models[0], "bistros", 50).revenue.mean)


# One customer joins in each of 6 periods. The first service serves immediately, and the second never does.
DETERMINISTIC = scenario((2, 1, 1), {"revenue": 1, "join_curve": [1], "capacity_pmf": [1]}, horizon=6, arrival_prob=1)
TOTALS_BY_ACTION = [
    {"arrived": 6, "joined": 0, "served": 0, "refunded": 0, "mean_wait": 0},
    {"arrived": 6, "joined": 6, "served": 6, "refunded": 0, "mean_wait": 0},
    {"arrived": 6, "joined": 6, "served": 0, "refunded": 6, "mean_wait": 3.5},
]


def test_record_totals_works_on_task_env():
    task = TrainingTask(DETERMINISTIC, 100)
    env = dsr_gym.RecordTotals(task.env())
    for action, expected in enumerate(TOTALS_BY_ACTION):
        env.reset()
        infos = [env.step(action)[4] for _ in range(6)]
        assert [info.get("totals") for info in infos] == [None] * 5 + [expected]
    assert task.steps_used == 18


@pytest.mark.parametrize(("mode", "step_count"), [("NextStep", 13), ("SameStep", 12)])
def test_vector_record_totals_works_on_task_vector_env(mode, step_count):
    task = TrainingTask(DETERMINISTIC, 100)
    envs = dsr_gym.VectorRecordTotals(task.vector_env(3, autoreset_mode=mode))
    envs.reset()
    infos = [envs.step(np.arange(3))[4] for _ in range(step_count)]
    for info in (infos[5], infos[-1]):
        totals = info.get("final_info", info)["totals"]
        assert [{name: totals[name][index] for name in TOTALS_BY_ACTION[0]} for index in range(3)] == TOTALS_BY_ACTION
    assert task.steps_used == 3 * step_count


def test_vec_record_totals_works_on_task_sb3_env():
    task = TrainingTask(DETERMINISTIC, 100)
    envs = dsr_agents.VecRecordTotals(task.sb3_env(3))
    envs.reset()
    totals = [[info.get("totals") for info in envs.step(np.arange(3))[3]] for _ in range(12)]
    assert totals == ([[None] * 3] * 5 + [TOTALS_BY_ACTION]) * 2
    assert task.steps_used == 36


@pytest.mark.parametrize(
    ("wrapper", "create_env"),
    [
        (dsr_gym.ObserveScenario, TrainingTask.env),
        (dsr_gym.ObserveServices, TrainingTask.env),
        (dsr_gym.VectorObserveScenario, TrainingTask.vector_env),
        (dsr_gym.VectorObserveServices, TrainingTask.vector_env),
        (dsr_agents.VecObserveScenario, TrainingTask.sb3_env),
        (dsr_agents.VecObserveServices, TrainingTask.sb3_env),
    ],
)
def test_wrappers_that_expose_scenario_are_rejected(wrapper, create_env):
    env = create_env(TrainingTask("bistros", 100))
    with pytest.raises(TypeError, match=f"a trainer or a learner may not use {wrapper.__name__}"):
        wrapper(env)

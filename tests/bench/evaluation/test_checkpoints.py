"""Checkpoints give a curve, and change nothing in the training."""

import csv
import itertools
import multiprocessing
import random
from collections import deque
from types import SimpleNamespace

import gymnasium as gym
import numba
import numpy as np
import pytest
import torch

from dsr_bench import TrainingTask, leaderboard, load_results
from dsr_bench.methods.algorithm_registry import TRAINERS
from dsr_gym import InputWarning
from factories import Always
from processes import unix_only

EPISODES = 40
CALL_COUNT = 0


def cycle_through_services(task, num_envs=10):
    """Use the services 1 to 4, each for a quarter of the budget."""
    envs = task.vector_env(num_envs)
    envs.reset()
    while task.steps_used < task.steps:
        policy = Always(1 + 4 * task.steps_used // task.steps)
        assert task.checkpoint(policy) is None
        envs.step(np.zeros(num_envs, int))
    return policy


def train(trainer, steps=1000, **options):
    return leaderboard("bistros", [], EPISODES, trainers={"mine": trainer}, steps=steps, figures=False, **options)


def test_each_tenth_is_scored_as_that_policy_alone_would_be(tmp_path):
    alone = leaderboard("bistros", {str(n): lambda _, n=n: Always(n) for n in range(1, 5)}, EPISODES).rows
    share = {int(row.policy): row.share for row in alone}
    results = train(cycle_through_services, out=tmp_path, seed=0)
    assert [point.steps_used for point in results.curves] == list(range(100, 1001, 100))
    assert [point.share for point in results.curves] == pytest.approx(
        [share[n] for n in (1, 1, 2, 2, 3, 3, 3, 4, 4, 4)]
    )
    assert (results.curves[-1].share, results.rows[0].steps_used) == (results.rows[0].share, 1000)
    with (tmp_path / "curves.csv").open(newline="") as table:
        lines = list(csv.DictReader(table))
    assert list(lines[0].items())[:5] == [
        ("scenario", "bistros"),
        ("policy", "mine"),
        ("steps", "1000"),
        ("seed", "0"),
        ("steps_used", "100"),
    ]
    assert [float(line["share"]) for line in lines] == [point.share for point in results.curves]
    assert load_results(tmp_path).curves == results.curves


def test_a_tenth_counts_from_the_last_checkpoint_and_each_seed_and_budget_has_its_curve():
    curves = train(lambda task: cycle_through_services(task, num_envs=70), steps=[140, 1000], seeds=2, seed=3).curves
    steps = {(budget, seed): [] for budget in (140, 1000) for seed in (3, 4)}
    for point in curves:
        steps[point.steps, point.seed].append(point.steps_used)
    assert steps[140, 3] == steps[140, 4] == [70, 140]
    assert steps[1000, 3] == steps[1000, 4] == [140, 280, 420, 560, 700, 840, 980, 1050]
    assert {point.policy for point in curves} == {"mine"}


def test_the_returned_policy_replaces_a_checkpoint_at_the_same_step():
    def trainer(task):
        cycle_through_services(task)
        task.checkpoint(Always(0))
        return Always(2)

    curve = train(trainer).curves
    assert (len(curve), curve[-1].share > 0) == (10, True)


class StatefulPolicy(torch.nn.Module):
    """Mutates every kind of state in `predict`."""

    calls = 0

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.BatchNorm1d(6), torch.nn.Dropout(0.3), torch.nn.Linear(6, 5))
        self.rng = np.random.default_rng(0)
        self.mean = np.zeros(6)
        self.recent = deque(maxlen=3)
        self.visits = {}
        self.last = 0
        total = 0

        def count():
            nonlocal total
            total += 1
            return total

        self.count = count

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        global CALL_COUNT
        CALL_COUNT += 1
        StatefulPolicy.calls += 1
        self.last += 1
        self.mean += 0.1 * (observation.mean(axis=0) - self.mean)
        self.recent.append(float(observation.sum()))
        self.visits[self.recent[-1]] = self.count()
        noise = self.rng.random() + random.random() + np.random.random()  # noqa: NPY002
        self.scores = self.layers(torch.as_tensor(observation - self.mean + noise, dtype=torch.float32))
        self.train(not self.training)
        return self.scores.argmax(axis=1).numpy(), None

    def state(self):
        tensors = {name: value.tolist() for name, value in self.state_dict().items()}
        counters = CALL_COUNT, StatefulPolicy.calls, self.last, self.count(), self.training
        return tensors, self.mean.tolist(), list(self.recent), self.visits, counters, self.rng.random()


@pytest.mark.slow
def test_checkpoints_do_not_change_a_policy_that_mutates_itself():
    states = []

    def trainer(task):
        global CALL_COUNT
        CALL_COUNT = StatefulPolicy.calls = 0
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(0)
        policy = StatefulPolicy()
        optimiser = torch.optim.Adam(policy.parameters(), lr=0.1)
        envs = task.vector_env(10)
        observations, _ = envs.reset()
        while task.steps_used < task.steps:
            actions, _ = policy.predict(observations)
            # The graph of that call must survive, too.
            task.checkpoint(policy)
            observations, rewards, *_ = envs.step(actions)
            optimiser.zero_grad()
            (policy.scores[:, 0] * torch.as_tensor(rewards)).sum().backward()
            optimiser.step()
        states.append(policy.state())
        return Always(1)

    curves = [train(trainer, steps=300, curves=has_curve).curves for has_curve in (True, False)]
    assert [len(curve) for curve in curves] == [10, 1]
    assert all(point.share > 0 for point in curves[0])
    assert states[0] == states[1]


def create_with_iterator(task):
    schedule = iter(range(10**6))
    return SimpleNamespace(draw=lambda: next(schedule))


def create_with_bound_generator(task):
    return SimpleNamespace(draw=np.random.default_rng(0).random)


def create_with_default_argument(task):
    def draw(history=[]):  # noqa: B006
        history.append(None)
        return len(history)

    return SimpleNamespace(draw=draw)


def create_with_task_env(task):
    envs = task.vector_env(50)
    envs.action_space.seed(0)
    return SimpleNamespace(draw=lambda: envs.action_space.sample().tolist())


def create_with_stateful_wrapper(task):
    env = gym.wrappers.NormalizeObservation(task.env())
    return SimpleNamespace(draw=lambda: env.observation(np.ones(6)).tolist())


def create_with_resources(task):
    log = (task.folder / "log").open("w")
    counter = SimpleNamespace(count=0, log=log, lock=multiprocessing.Lock(), add=numba.njit(lambda count: count + 1))

    def draw():
        with counter.lock:
            counter.count = counter.add(counter.count)
        return counter.count, counter.log.closed

    return SimpleNamespace(draw=draw)


def create_with_script_module(task):
    layer = torch.jit.script(torch.nn.BatchNorm1d(1))

    def draw():
        layer(torch.arange(2.0)[:, None])
        return layer.running_mean.item()

    return SimpleNamespace(draw=draw)


class FinalizedCounter:
    def __init__(self, task):
        self.count = 0
        self.file = (task.folder / "log").open("w")

    def draw(self):
        self.count += self.file.write("x")
        return self.count

    def __del__(self):
        self.file.close()


def create_with_generator_function(task):
    schedule = (step for step in itertools.count())
    return SimpleNamespace(draw=lambda: next(schedule))


class DrawingPolicy:
    __slots__ = ("source",)

    def __init__(self, source):
        self.source = source

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.source.draw()
        return np.ones(len(observation), int), None


def train_drawing_policy(create_source, curves):
    """Return what the policy's source draws during the training, and the results."""
    draws = []

    def trainer(task):
        policy = DrawingPolicy(create_source(task))
        envs = task.vector_env(100)
        envs.reset()
        while task.steps_used < task.steps:
            task.checkpoint(policy)
            draws.append(policy.source.draw())
            envs.step(np.zeros(100, int))
        return Always(1)

    return draws, train(trainer, steps=300, curves=curves)


@pytest.mark.filterwarnings("error::dsr_gym.InputWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "create_source",
    [
        create_with_iterator,
        create_with_bound_generator,
        create_with_default_argument,
        create_with_task_env,
        create_with_stateful_wrapper,
        create_with_resources,
        create_with_script_module,
        FinalizedCounter,
    ],
)
def test_checkpoints_do_not_advance_a_policys_state(create_source):
    draws, results = train_drawing_policy(create_source, curves=True)
    assert draws == train_drawing_policy(create_source, curves=False)[0]
    assert draws[0] != draws[1]
    assert [point.share for point in results.curves] == pytest.approx([results.rows[0].share] * 3)


def test_a_policy_that_cannot_be_copied_has_the_same_training_and_no_curve():
    with pytest.warns(InputWarning, match="no learning curve.*generator"):
        draws, results = train_drawing_policy(create_with_generator_function, curves=True)
    assert (draws, len(results.curves), results.rows[0].status) == ([0, 1, 2], 1, "ok")


@pytest.mark.filterwarnings("error::dsr_gym.InputWarning")
@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_devices_generator_is_restored_for_checkpoints_and_for_the_leak_check(device, monkeypatch):
    generator = torch.Generator()
    if device == "cuda":
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
        monkeypatch.setattr(torch.cuda, "get_rng_state_all", lambda: [generator.get_state()])
        monkeypatch.setattr(torch.cuda, "set_rng_state_all", lambda states: generator.set_state(states[0]))
    else:
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
        monkeypatch.setattr(torch.mps, "get_rng_state", generator.get_state)
        monkeypatch.setattr(torch.mps, "set_rng_state", generator.set_state)
    # As on a device, only the library refers to the generator.
    monkeypatch.setattr(torch, "device_generator", generator, raising=False)

    class SamplingPolicy:
        def predict(self, observation, **options):
            self.actions = torch.randint(1, 5, (len(observation),), generator=torch.device_generator)
            return self.actions, None

    def trainer(task):
        torch.device_generator.manual_seed(0)
        envs = task.vector_env(500)
        envs.reset()
        envs.step(np.zeros(500, int))
        task.checkpoint(SamplingPolicy())
        return SamplingPolicy()

    with_curve, without_curve = (train(trainer, curves=curves).rows[0] for curves in (True, False))
    assert (with_curve.status, with_curve.mean) == ("ok", without_curve.mean)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sb3-ppo", "sb3-a2c", "sb3-dqn", "ppo-counts"])
def test_a_built_in_trainer_returns_the_same_weights_with_and_without_checkpoints(name):
    models = []

    def trainer(task):
        models.append(TRAINERS[name].load()(task, n_envs=8, **({} if "dqn" in name else {"n_steps": 8})))
        return models[-1]

    # Sampled actions draw from the same generators as the training.
    curves = [train(trainer, steps=640, stochastic=True, curves=has_curve).curves for has_curve in (True, False)]
    assert [len(curve) for curve in curves] == [10, 1]
    first, second = (
        [model.policy.parameters_to_vector(), model.env.obs_rms.mean, model.env.ret_rms.var] for model in models
    )
    assert all(map(np.array_equal, first, second))
    assert models[0].num_timesteps == models[1].num_timesteps == 640


@pytest.mark.slow
def test_a_models_checkpoint_is_evaluated_with_its_current_statistics():
    def trainer(task, steps):
        model = TRAINERS["sb3-ppo"].load()(TrainingTask("bistros", 1), n_envs=8, n_steps=16, batch_size=64)
        model.set_env(type(model.env)(task.sb3_env(8)))
        model.lr_schedule = lambda _: 0.01
        model.set_random_seed(0)
        return model.learn(steps, callback=task.sb3_callback())

    curve = train(lambda task: trainer(task, 512), steps=512).curves
    stopped = train(lambda task: trainer(task, 256), steps=512).rows[0]
    assert [point.steps_used for point in curve] == [128, 256, 384, 512]
    assert curve[1].mean == pytest.approx(stopped.mean, rel=1e-6)
    assert curve[1].mean != pytest.approx(curve[-1].mean, rel=1e-3)


@pytest.mark.parametrize(("broken", "expected_warning"), [(Always(99), "action"), (None, "must be given a policy")])
def test_a_checkpoint_that_fails_earns_nothing_and_the_training_continues(broken, expected_warning):
    def trainer(task):
        env = task.vector_env(500)
        env.reset()
        env.step(np.zeros(500, int))
        task.checkpoint(broken)
        env.step(np.zeros(500, int))
        return Always(1)

    with pytest.warns(InputWarning, match=f"a checkpoint failed.*{expected_warning}"):
        results = train(trainer)
    assert [(point.steps_used, point.share) for point in results.curves] == [(500, 0), (1000, results.rows[0].share)]
    assert "a checkpoint failed" in results.rows[0].note


def test_the_time_of_checkpoints_is_not_that_of_the_training(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("dsr_bench.evaluation.training.working_time", lambda: clock[0])
    monkeypatch.setattr("dsr_bench.evaluation.checkpoints.working_time", lambda: clock[0])
    monkeypatch.setattr(
        "dsr_bench.evaluation.episodes.EvaluationEpisodes.roll_out_checkpoint",
        lambda *_: clock.append(clock.pop() + 100) or float,
    )

    def trainer(task):
        clock[0] += 7
        return cycle_through_services(task)

    assert (train(trainer).rows[0].planning_seconds, clock) == (7, [907])


def checkpoint_in_child(task, has_warned):
    with pytest.warns(InputWarning, match="only the trainer's own process"):
        task.checkpoint(Always(1))
    has_warned.set()


@unix_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_checkpoint_in_another_process_is_skipped_with_a_warning():
    context = multiprocessing.get_context("fork")
    has_warned = context.Event()

    def trainer(task):
        envs = task.vector_env(500)
        envs.reset()
        envs.step(np.zeros(500, int))
        child = context.Process(target=checkpoint_in_child, args=(task, has_warned))
        child.start()
        child.join()
        return Always(1)

    assert (len(train(trainer).curves), has_warned.is_set()) == (1, True)


def test_a_standalone_task_accepts_checkpoints():
    assert cycle_through_services(TrainingTask("bistros", 100)).action == 4

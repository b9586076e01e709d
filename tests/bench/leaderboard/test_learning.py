import copy
import csv
import importlib.util
import json
import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import oracle
from dsr_baselines import Greedy, Optimal, PriceIndex, regret
from dsr_baselines.bounds import exact_group
from dsr_bench import learn, load_learning
from dsr_bench.runs import online
from dsr_gym import Scenario, load_scenario, random_scenario
from examples import GENERAL, SAMPLES, as_far_as, scenario

SMALL = scenario((9, 0.5, 0.3), (4, 0.9, 0.5), horizon=8)
RISING = scenario({"revenue": 9, "join_curve": [0.2, 0.9, 0], "service_prob": 0.5}, (3, 0.9, 1), horizon=10)


def run_episode(env, policy, periods=None, **reset):
    observation, _ = env.reset(**reset)
    transitions = []
    for _ in range(periods or env.unwrapped.horizon):
        observation, reward, *_, info = env.step(policy.predict(observation)[0])
        transitions.append((observation.tolist(), reward, info["arrived"]))
    return transitions


def make_learner(policy, periods=None):
    def learner(env, episodes, seed):
        for _ in range(episodes):
            run_episode(env, policy, periods)

    return learner


def get_shares(results, label):
    return np.array([run.shares for run in results.boards[0].runs[label]])


class Always:
    def __init__(self, action, until=1.0):
        self.action, self.until = action, until

    def predict(self, observation, **_):
        return np.where(np.asarray(observation)[..., -2] < self.until, self.action, 0), None


@pytest.mark.slow
@pytest.mark.parametrize("case", [GENERAL, RISING])
def test_fixed_policy_scores_its_exact_value(case):
    policies = {"first": Always(1), "greedy": Greedy(case), "best": Optimal(case)}
    results = learn(case, {label: make_learner(policy) for label, policy in policies.items()}, 2500, 1)
    for label, policy in policies.items():
        episode_shares, exact = get_shares(results, label), oracle.policy_value(case, policy) / oracle.value(case)
        assert episode_shares.mean() == pytest.approx(exact, abs=3.5 * episode_shares.std() / 50 + 1e-9)
    np.testing.assert_allclose(get_shares(results, "best"), 1, atol=1e-9)


@pytest.mark.slow
def test_intractable_scenario_uses_share_of_bound(monkeypatch):
    monkeypatch.setattr(exact_group, "_WORK", 1_000_000)
    case = random_scenario(40, 100)
    (board,) = learn(case, {"index": make_learner(PriceIndex(case))}, 200, 2).boards
    value, kind = board.reference.tightest
    assert kind.endswith("bound")
    assert board.rows[0].share == pytest.approx(regret(PriceIndex(case), case, 2000).revenue.mean / value, abs=0.003)


def test_rewards_and_score_match_exact_value():
    rewards = []

    def learner(env, episodes, seed):
        rewards.extend([step[1] for step in run_episode(env, Always(1))] for _ in range(episodes))

    results = learn(SMALL, learner, 3000, 1)
    assert {reward for values in rewards for reward in values[:-1]} == {0, 9}
    exact = oracle.policy_value(SMALL, Always(1))
    assert np.sum(rewards, axis=1).mean() == pytest.approx(exact, rel=0.04)
    assert results.rows[0].share * oracle.value(SMALL) == pytest.approx(exact, rel=0.01)


def test_env_exposes_only_revenues_and_horizon():
    def learner(env, episodes, seed):
        assert (isinstance(env, gym.Env), env.unwrapped.revenue.tolist(), env.unwrapped.horizon) == (True, [9, 4], 8)
        assert env.spec is None
        attributes = [getattr(env, name) for name in dir(env)]
        attributes += [
            inner
            for value in attributes
            for inner in getattr(getattr(value, "__self__", value), "__dict__", {}).values()
        ]
        # On a class, `scenario` is a property object and holds no value.
        instances = [value for value in attributes if not isinstance(value, type)]
        assert not any(isinstance(value, Scenario) or hasattr(value, "scenario") for value in instances)
        assert set(env.reset(options={"minari_autoseed": False})[1]) == {"arrived", "joined", "completed"}
        for options in ({"period": 3}, {"queues": [1, 1]}, {"scenario": "bistros"}):
            with pytest.raises(ValueError, match="cannot choose"):
                env.reset(options=options)
        with pytest.raises(TypeError, match="cannot be copied"):
            copy.deepcopy(env)

    assert learn(SMALL, learner, 2, 1).rows[0].status == "ok"


def test_learners_share_episodes_and_seed_cannot_replay_them():
    trajectories = {}

    def make_recording_learner(label, policy, **reset):
        def learner(env, episodes, seed):
            trajectories[label, seed] = [run_episode(env, policy, **reset) for _ in range(episodes)]

        return learner

    learners = {
        "plain": make_recording_learner("plain", Always(1)),
        "seeded": make_recording_learner("seeded", Always(1), seed=7),
    }
    learn(SMALL.vary(horizon=60), learners | {"other": make_recording_learner("other", Always(2))}, 4, 2)
    arrivals = {key: [tuple(step[2] for step in episode) for episode in values] for key, values in trajectories.items()}
    assert trajectories["plain", 0] == trajectories["seeded", 0]
    assert arrivals["plain", 1] == arrivals["other", 1]
    assert len({*arrivals["seeded", 0], *arrivals["seeded", 1]}) == 8


def test_abandoned_and_skipped_episodes_earn_nothing():
    def stop_early(env, episodes, seed):
        env.reset()
        make_learner(Optimal(SMALL))(env, episodes // 4, seed)

    learners = {"quits": make_learner(Always(1), 4), "idles": make_learner(Always(1, until=0.5)), "lazy": stop_early}
    results = learn(SMALL, learners, 400, 1)
    np.testing.assert_array_equal(get_shares(results, "quits"), get_shares(results, "idles"))
    np.testing.assert_allclose(get_shares(results, "lazy"), [[1] * 100 + [0] * 300], atol=1e-9)
    notes = {row.learner: row.note.partition("; warned")[0] for row in results.rows}
    assert notes == {"quits": "abandoned 400 episodes of 400", "idles": "", "lazy": "left unplayed 300 episodes of 400"}


def test_exceeding_budget_stops_learner_without_error():
    finished = []

    def ignore_budget(env, episodes, seed):
        for _ in range(100):
            try:
                finished.append(run_episode(env, Always(1)))
            except Exception:
                continue
        raise AssertionError

    (row,) = learn(SMALL, ignore_budget, 5, 1).rows
    assert (row.status, row.note, len(finished)) == ("ok", "", 5)


def test_summary_is_computed_from_episode_shares():
    def improve_after_10_episodes(env, episodes, seed):
        for episode in range(episodes):
            run_episode(env, Optimal(SMALL) if episode >= 10 + seed else Always(0))

    results = learn(
        SMALL,
        {"improving": improve_after_10_episodes, "none": make_learner(Always(0)), "same": improve_after_10_episodes},
        40,
        3,
    )
    row, by_seed = results.rows[0], np.array([30, 29, 28]) / 40
    assert (row.share, row.final_share) == pytest.approx((by_seed.mean(), 1))
    assert (row.lowest_seed_share, row.highest_seed_share) == pytest.approx((0.7, 0.75))
    # Three seeds all miss a success once in twenty times, if it has a probability of 63%.
    expected_high = 0.725 + 0.6316 * 0.275
    t_interval = stats.ttest_1samp(by_seed, 0).confidence_interval()
    assert (row.share_low, row.share_high) == pytest.approx((t_interval.low, expected_high), rel=1e-4)
    assert [(r.rank, r.worst_rank, r.episodes_to_95) for r in results.rows] == [(1, 2, 13), (1, 2, 13), (3, 3, None)]


def test_bimodal_seeds_get_a_note(dsr):
    def succeed_with_seed_1(env, episodes, seed):
        make_learner(Optimal(SMALL) if seed == 1 else Always(0))(env, episodes, seed)

    (row,) = learn(SMALL, succeed_with_seed_1, 200, 4, out="learning").rows
    assert "two groups, 3 near" in row.note
    assert "rests on only 4 seeds" in Path("learning/report.html").read_text("utf-8")


def test_first_seed_is_configurable(dsr):
    SMALL.save("a.json")
    assert (
        "2 seeds from seed 3"
        in dsr("learn", "a.json", "--learner=thompson", "--episodes=4", "--seeds=2", "--seed=3").out
    )
    offset_runs = load_learning("learning").boards[0].runs["thompson"]
    assert offset_runs == learn(SMALL, "thompson", 4, 5).boards[0].runs["thompson"][3:]
    assert ([run.seed for run in offset_runs], read_csv("learning/learners.csv")[0]["seed"]) == ([3, 4], "3")
    for invalid_seed in (-1, 2**32):
        dsr("learn", f"--seed={invalid_seed}").assert_mistake("seed must be")


USER_MODULE = """
def steady(env, episodes, seed):
    for _ in range(episodes):
        env.reset()
        while not env.step(1)[2]:
            pass

SEEDS = []

def assert_fresh_module(env, episodes, seed):
    assert not SEEDS
    SEEDS.append(seed)

def broken(env, episodes, seed):
    steady(env, episodes, seed)
    return 1 / (1 - seed)
"""


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.mark.slow
def test_command_writes_every_episode_and_reports_failure(dsr):
    Path("user_learners.py").write_text(USER_MODULE)
    Scenario.from_dict(SMALL.to_dict() | {"name": "=<b>x"}).save("a.json")
    learner_options = ["--learner=plug-in", "--learner=user_learners:steady", "--learner=user_learners.py:broken"]
    outcome = dsr("learn", "a.json", *learner_options, "--episodes=12", "--seeds=2")
    assert outcome.status == 1
    assert "broken: seed 1: ZeroDivisionError: division by zero (user_learners.py, line 16)" in outcome.out
    rows = read_csv("learning/learning.csv")
    assert [(row["seed"], row["episode"]) for row in rows[:13:12]] == [("0", "1"), ("1", "1")]
    assert (len(rows), rows[0]["scenario"], rows[0]["format"]) == (5 * 12, "'=<b>x", "3")
    assert [float(row["share"]) for row in rows[:24]] == get_shares(
        load_learning("learning"), "plug-in"
    ).ravel().tolist()
    page = Path("learning/report.html").read_text("utf-8")
    assert (page.count("<polyline"), page.count('class="band"'), "<b>x" in page) == (2, 2, False)

    assert (
        dsr("learn", "a.json", *learner_options, "--episodes=12", "--seeds=2", "--jobs=2", "--out=parallel").status == 1
    )
    assert read_csv("parallel/learning.csv") == rows
    dsr("leaderboard", "--out=learning").assert_mistake("results of dsr learn", "another --out")
    dsr("learn", "--learner=thomson").assert_mistake("did you mean 'thompson'")
    dsr("learn", "--seeds=0").assert_mistake("seeds")


@pytest.mark.slow
def test_seeds_do_not_share_module_state(dsr):
    Path("user_learners.py").write_text(USER_MODULE)
    rows = learn(SMALL, ["user_learners:assert_fresh_module", "user_learners.py:assert_fresh_module"], 2, 3).rows
    assert [row.status for row in rows] == ["ok", "ok"]


def test_env_rejects_use_in_another_process(monkeypatch):
    def reset_in_other_process(env, episodes, seed):
        monkeypatch.setattr(os, "getpid", lambda: 0)
        env.reset()

    assert "another process" in learn(SMALL, reset_in_other_process, 2, 1).rows[0].note


def test_finished_built_in_runs_are_reused(tmp_path, monkeypatch):
    first = learn(SMALL, "thompson", 5, 2, tmp_path)
    executed, run_learner = [], online.run_learner
    monkeypatch.setattr(online, "run_learner", lambda *args: executed.append(args[2:4]) or run_learner(*args))
    assert learn(SMALL, "thompson", 5, 3, tmp_path).boards[0].runs["thompson"][:2] == first.boards[0].runs["thompson"]
    learn(SMALL, "thompson", 6, 1, tmp_path)
    assert executed == [(5, 2), (6, 0)]


def test_user_files_are_not_replaced(tmp_path):
    (tmp_path / "learning.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="another `out`"):
        learn(SMALL, "plug-in", 2, 1, tmp_path)


@pytest.mark.parametrize("sample", ["learning-1", "learning-2", "learning-3"])
def test_stored_results_round_trip(sample, tmp_path):
    stored = json.loads((SAMPLES / sample / "learning.json").read_text("utf-8"))
    results = load_learning(SAMPLES / sample)
    assert as_far_as(stored, json.loads(results.model_dump_json())) == stored
    results.save(tmp_path)
    assert read_csv(tmp_path / "learning.csv") == read_csv(SAMPLES / sample / "learning.csv")
    (tmp_path / "learning.json").write_text('{"format": 4}')
    with pytest.raises(ValueError, match="newer"):
        load_learning(tmp_path)


def test_inapplicable_learner_reports_reason(monkeypatch):
    assert learn(SMALL.vary(arrival_prob=0), "plug-in", 2, 1).rows[0].status == "not applicable"
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    rows = learn(SMALL, None, 2, 1).rows
    assert [(row.learner, "train extra" in row.note) for row in rows[2:]] == [("ppo", True), ("dqn", True)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_model_free_learners_improve_and_are_reproducible(name):
    case = load_scenario("bistros")
    first, second = (get_shares(learn(case, name, 60, 1), name) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert first[0, 0] < 0.8 < first[0, -10:].mean()

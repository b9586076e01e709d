import numpy as np
import pytest
import torch

from dsr_baselines import Greedy, PriceIndex
from dsr_bench import TrainingTask, leaderboard
from dsr_bench.trainers.sb3 import SamplingPolicy, train_ppo
from dsr_bench.trainers.service_values import (
    KNOTS,
    Recommendations,
    sample_gain_examples,
    sample_value_examples,
    train_service_values,
)
from dsr_gym import evaluate, load_scenario
from examples import scenario
from factories import Always

LARGE_SCENARIO = "large-standard-0-03"


@pytest.mark.slow
@pytest.mark.parametrize("trainer", ["service-values", "estimate-and-plan"])
def test_structured_trainers_close_half_of_greedy_gap(trainer):
    policies = {"myopic": Greedy, "index": PriceIndex}
    rows = leaderboard(LARGE_SCENARIO, policies, trainers=trainer, steps=50_000).rows
    means = {row.policy: row.mean for row in rows}
    assert means[trainer] > (means["myopic"] + means["index"]) / 2 > 1.01 * means["myopic"]


def test_targets_for_customer_who_is_never_served():
    values = -np.broadcast_to(np.arange(3.0), (len(KNOTS), 1, 3)) * (1 - KNOTS[:, None, None])
    queues = np.array([0, 1, 1]).reshape(3, 1, 1)
    fields = {"period": 0, "episode": 0, "service": 0, "queue": 0, "next_queue": 1, "joined": 1, "next_best": 0.25}
    recommendations = Recommendations(**{name: np.array([value]) for name, value in fields.items()})
    rng = np.random.default_rng(0)
    # The payment minus the next best gain, and then a weighted mean of the estimate of -0.5 and the refund.
    returns = np.unique(sample_value_examples(values, queues, recommendations, 0.8, 50, rng), axis=0)
    assert returns == pytest.approx(np.array([[0, 0.5, 1, -1], [0, 1, 0, 0.75 + 0.2 * -0.5 + 0.8 * -1]]))
    assert sample_gain_examples(values, recommendations, 2, 1, rng) == pytest.approx(np.array([[0, 1, 0, 0.5]]))


@pytest.mark.parametrize(
    ("case", "steps"),
    [
        (scenario((0, 0.5, 0.5), horizon=5), 50),
        (scenario((0, 0.5, 0.5), (2, 0.9, 1), horizon=1), 50),
        (scenario((1, 0.5, 0.5), horizon=5, arrival_prob=0), 50),
        (scenario({"revenue": 1, "join_prob": 0.5, "service_prob": 0.5, "initial_queue": 40}, horizon=5), 50),
        (scenario((1, 0.5, 0.5), horizon=50), 49),
    ],
)
def test_service_values_handles_edge_cases_within_budget(case, steps):
    task = TrainingTask(case, steps)
    policy = train_service_values(task, updates=1, batch_size=8)
    assert np.isfinite(policy.table).all()
    assert (task.steps_used <= steps, evaluate(policy, case, 10).mean >= 0) == (True, True)


def test_service_values_uses_budget_with_uneven_rounds():
    task = TrainingTask(scenario((1, 0.5, 0.5), horizon=5), 95)
    train_service_values(task, rounds=10, updates=1, batch_size=8)
    assert task.steps_used == 90


def test_service_values_is_a_reserved_label():
    with pytest.raises(ValueError, match="'service-values' is the name of a built-in trainer"):
        leaderboard("bistros", [], 10, trainers={"service-values": lambda task: Always(1)})


def test_sampling_policy_matches_sb3_distribution():
    policy = train_ppo(TrainingTask(LARGE_SCENARIO, 1), n_envs=2, n_steps=2, batch_size=4, sample=True).policy
    action_count = load_scenario(LARGE_SCENARIO).n_services + 1
    policy.action_net.bias.data = torch.linspace(-2, 2, action_count)
    observations = np.ones((40_000, action_count + 1), np.float32)
    probabilities = policy.get_distribution(torch.tensor(observations[:1])).distribution.probs[0].detach().numpy()
    sampled_actions, _ = policy.predict(observations, deterministic=True)
    assert np.bincount(sampled_actions, minlength=action_count) / len(sampled_actions) == pytest.approx(
        probabilities, abs=0.006
    )
    assert not policy.training
    assert not isinstance(
        train_ppo(TrainingTask("bistros", 1), n_envs=2, n_steps=2, batch_size=4).policy, SamplingPolicy
    )


@pytest.mark.slow
def test_saved_model_keeps_sampling(tmp_path):
    (trained,) = leaderboard(LARGE_SCENARIO, [], out=tmp_path, trainers="sb3-ppo", steps=1000).rows
    (loaded,) = leaderboard(LARGE_SCENARIO, [tmp_path / trained.folder], allow_pickle=True).rows
    assert loaded.mean == pytest.approx(trained.mean, rel=0.03)

"""A function that is called in the user's process must train a new agent each time."""

import numpy as np
import pytest

from dsr_bench import leaderboard
from factories import Always


class TablePolicy:
    def __init__(self, values):
        self.values = values

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), self.values.argmax()), None


def get_statuses(trainer):
    return [row.status for row in leaderboard("bistros", [], 10, trainers={"mine": trainer}, seeds=3).rows if row.group]


@pytest.mark.parametrize("shares_only_weights", [False, True])
def test_an_agent_that_keeps_learning_across_trainings_is_an_error(shares_only_weights):
    agent = TablePolicy(np.zeros(5))

    def continue_training(task):
        agent.values[1] += 1
        return TablePolicy(agent.values) if shares_only_weights else agent

    assert get_statuses(continue_training) == ["ok", "error", "error"]
    assert "create the agent inside" in leaderboard("bistros", [], 10, trainers=continue_training).rows[0].note


def test_a_constant_policy_or_table_may_be_returned_repeatedly():
    policy = Always(1)
    table = np.arange(5.0)
    assert get_statuses(lambda task: policy) == get_statuses(lambda task: TablePolicy(table)) == ["ok"] * 3

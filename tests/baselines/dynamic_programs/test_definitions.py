"""The paper's K and κ, entry by entry."""

import itertools
import math

import numpy as np
import pytest

import oracle
from dsr_baselines.dynamic_programs.histograms import service_kernel
from dsr_gym.simulation.model_arrays import model_of
from examples import GENERAL


@pytest.mark.parametrize("j", range(3))
def test_the_service_kernel_is_the_distribution_of_what_is_left(j):
    expected = np.zeros((6, 6))
    for length in range(6):
        for size, chance in oracle.capacities(GENERAL.services[j]):
            expected[length, max(length - size, 0)] += chance
    model = model_of(GENERAL)
    assert service_kernel(model, model.kind[j], 6).toarray() == pytest.approx(expected)


def chance_of_serving_more_than(length, service, periods):
    draws = itertools.product(oracle.capacities(service), repeat=periods)
    return sum(math.prod(p for _, p in draw) for draw in draws if sum(size for size, _ in draw) > length)


@pytest.mark.parametrize("j", range(3))
def test_a_customer_pays_if_the_remaining_capacity_exceeds_the_queue(j):
    model, service = model_of(GENERAL), GENERAL.services[j]
    for t, length in itertools.product(range(GENERAL.horizon), range(5)):
        joins = GENERAL.arrival_prob[t] * oracle.joining(GENERAL, j, length)
        served = chance_of_serving_more_than(length, service, GENERAL.horizon - t)
        paid = model.expected_rewards.table[t, length, model.kind[j]]
        assert paid == pytest.approx(service.revenue * joins * served)

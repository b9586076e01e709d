"""The paper's model written out naively, sharing no code with the product but the scenario's fields."""

import itertools
import math
from collections import Counter
from functools import cache

import numpy as np
from scipy import stats

import dsr_gym


def capacities(service):
    law = service.capacity_pmf or (1 - service.service_prob, service.service_prob)
    return [(size, chance) for size, chance in enumerate(law) if chance > 0]


def joining(scenario, j, length):
    service = scenario.services[j]
    if service.join_curve:
        return service.join_curve[min(length, len(service.join_curve) - 1)]
    return service.join_prob * scenario.gamma ** (-length / sum(b * p for b, p in capacities(service)))


def transitions(scenario, t, queues, action):
    """The law of (joined, next queues) in period t, from 0."""
    chance = scenario.arrival_prob[t] * joining(scenario, action - 1, queues[action - 1]) if action else 0
    law = Counter()
    for joined, weight in ((True, chance), (False, 1 - chance)):
        waiting = [q + (joined and j == action - 1) for j, q in enumerate(queues)]
        for draw in itertools.product(*map(capacities, scenario.services)) if weight else ():
            left = tuple(max(q - size, 0) for q, (size, _) in zip(waiting, draw, strict=True))
            law[joined, left] += weight * math.prod(p for _, p in draw)
    return law


def initial(scenario):
    return tuple(service.initial_queue for service in scenario.services)


def value(scenario, allowed=None):
    """Bellman's equation with refunds at the end, over the actions that `allowed(t, queues)` lists."""
    revenue = np.array([service.revenue for service in scenario.services])

    def refunds(queues):
        return revenue @ queues

    @cache
    def best(t, queues, choose):
        if t == scenario.horizon:
            return -refunds(queues)
        return max(
            sum(
                p * (joined * revenue[action - 1] + best(t + 1, left, choose))
                for (joined, left), p in transitions(scenario, t, queues, action).items()
            )
            for action in choose(t, queues)
        )

    everything = allowed or (lambda t, queues: range(scenario.n_services + 1))
    # Initial customers' refunds do not depend on the policy.
    return best(0, initial(scenario), everything) - best(0, initial(scenario), lambda t, queues: [0])


def observation(scenario, t, queues, joined=False):
    return np.array([*queues, t / scenario.horizon, joined], dtype=np.float32)


def action(scenario, policy, t, queues):
    return int(np.ravel(policy.predict(observation(scenario, t, queues)[None])[0])[0])


def policy_value(scenario, policy):
    return value(scenario, lambda t, queues: [action(scenario, policy, t, queues)])


def value_by_carrying_the_law(scenario, policy):
    """`policy_value` for larger scenarios, which start empty. Each curve must end at 0, or its service be instant."""
    services = scenario.services
    shape = [len(service.join_curve) + (service.service_prob == 1) for service in services]
    law, paid = np.zeros(shape), 0.0
    law.flat[0] = 1
    for t in range(scenario.horizon):
        states = np.argwhere(law > 0)
        actions = policy.predict(np.column_stack([states, np.tile([t / scenario.horizon, 0], (len(states), 1))]))[0]
        before = law.copy()
        for j, service in enumerate(services):
            sent = states[actions == j + 1]
            chances = np.array([joining(scenario, j, length) for length in range(shape[j])])[sent[:, j]]
            sent, chances = sent[chances > 0], chances[chances > 0]
            joiners = scenario.arrival_prob[t] * chances * before[*sent.T]
            paid += service.revenue * joiners.sum()
            law[*sent.T] -= joiners
            sent[:, j] += 1
            law[*sent.T] += joiners
        for j, service in enumerate(services):
            by_length = np.moveaxis(law, j, 0)
            served = service.service_prob * by_length[1:]
            by_length[1:] -= served
            by_length[:-1] += served
    return paid - np.sum(law * np.tensordot([service.revenue for service in services], np.indices(shape), 1))


def upper_program(scenario, caps, choose):
    """The optimum if a customer who joins at a cap pays and vanishes; and what `choose` earns so at each service.

    Capacities must be 0 or 1, and the initial queues empty.
    """

    def step(t, queues, action):
        if not action:
            return 0, [(left, p) for (_, left), p in transitions(scenario, t, queues, 0).items()]
        service, length = scenario.services[action - 1], queues[action - 1]
        served = stats.binom.sf(length, scenario.horizon - t, service.service_prob)
        reward = scenario.arrival_prob[t] * joining(scenario, action - 1, length) * service.revenue * served
        law = transitions(scenario, t, queues, action if length < caps[action - 1] else 0)
        return reward, [(left, p) for (_, left), p in law.items()]

    @cache
    def best(t, queues):
        options = [step(t, queues, action) for action in range(len(caps) + 1)] if t < scenario.horizon else []
        return max((reward + sum(p * best(t + 1, left) for left, p in law) for reward, law in options), default=0)

    @cache
    def at_caps(t, queues):
        if t == scenario.horizon:
            return np.zeros(len(caps))
        (chosen,) = choose(np.array([t]), np.array([queues], dtype=np.int32))
        reward, law = step(t, queues, chosen)
        now = reward * ((np.arange(len(caps)) == chosen - 1) & (np.array(queues) == caps))
        return now + sum(p * at_caps(t + 1, left) for left, p in law)

    return best(0, initial(scenario)), at_caps(0, initial(scenario))


def trace(policy, scenario, episodes, seed=0):
    """Yield the period, the observations, the policy's actions and its state, for a batch of episodes."""
    envs = dsr_gym.DSRVectorEnv(episodes, scenario)
    observations, state = envs.reset(seed=seed)[0], None
    for t in range(envs.scenario.horizon):
        actions, state = policy.predict(observations, state)
        yield t, observations, actions, state
        observations = envs.step(actions)[0]


def assert_distribution(outcomes, law):
    """Pearson's test at the level 1e-5, with rare outcomes pooled. Impossible ones must never occur."""
    seen, total = Counter(outcomes), len(outcomes)
    assert all(law.get(outcome, 0) > 0 for outcome in seen)
    common = [outcome for outcome, p in law.items() if p * total >= 10]
    observed, expected = [seen[o] for o in common], [law[o] * total for o in common]
    observed.append(total - sum(observed))
    expected.append(total - sum(expected))
    statistic = sum((o - e) ** 2 / max(e, 5) for o, e in zip(observed, expected, strict=True))
    assert statistic < stats.chi2.isf(1e-5, len(common))


def assert_mean(result, exact):
    assert abs(result.mean - exact) <= 4 * result.stderr + 1e-9 * abs(exact)

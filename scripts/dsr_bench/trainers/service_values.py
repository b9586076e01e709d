"""A model-free trainer that learns a value for each service, with one small network that all services share.

A service's *value* is its expected future revenue, minus the opportunity cost of its recommendations: the gain of
the next best service. Its *gain* is the advantage of recommending it to an arriving customer. Both depend only on the
time and on its own queue, and are in units of its revenue. The policy recommends the largest positive gain.

No probability is estimated. The trainer relies on three rules of the problem:

1. Only the recommended service can get a customer, and otherwise the queues do not affect each other.
2. A customer who joins pays the service's revenue, and is refunded if still waiting at the horizon.
3. Without the customer who has just joined, the next period's queue would be one shorter, unless it is empty.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray
from torch import nn

from dsr_bench import TrainingTask

Array = NDArray[Any]

# An observation has the queues, the elapsed fraction of the horizon, and whether a customer has just joined.
QUEUES = slice(None, -2)
TIME = slice(-2, -1)
# The network is tabulated at these remaining fractions of the horizon, which are denser near its end.
KNOTS = np.linspace(0, 1, 33) ** 1.5
# The number of queue lengths with an indicator input, and with an embedding per service.
QUEUE_INDICATOR_COUNT = 6
QUEUE_EMBEDDING_COUNT = 12
EMBEDDING_SIZE = 8
HIDDEN_SIZE = 48
# The network has two inputs for each of the revenue, the time and the queue, and these two outputs.
NUMERIC_INPUT_COUNT = 6
VALUE = 0
GAIN = 1
# An example is a row of service, remaining time, queue and target.
EXAMPLE_COLUMN_COUNT = 4
# Initial exploration: the noise on each gain as a fraction of the revenue, and the probability of a random action.
GAIN_NOISE_SCALE = 0.05
RANDOM_ACTION_PROBABILITY = 0.02
# Values change with the policy, so they are learned from this many recent rounds only.
VALUE_BUFFER_ROUNDS = 6
# Most queues are idle most of the time, but the gains depend on the values just after a queue changes.
AFTER_CHANGE_FRACTION = 0.8
GAIN_LOSS_WEIGHT = 10
WEIGHT_DECAY = 0.1
# The learning rate decays linearly to this fraction of its initial value.
FINAL_RATE_FRACTION = 0.1
# After the first rounds, the rate of the policy's soft update is this constant divided by the number of rounds.
TOTAL_POLICY_STEP = 3.5


class Network(nn.Module):
    """Predicts a service's value and gain from the remaining fraction of the horizon and its queue length."""

    def __init__(self, revenue: Array) -> None:
        super().__init__()
        relative_revenue = torch.tensor(revenue / (revenue.max() or 1), dtype=torch.float32)
        self.revenue_features = torch.stack([2 * relative_revenue - 1, torch.log(relative_revenue + 0.01) + 1], dim=1)
        self.service_embedding = nn.Parameter(0.1 * torch.randn(len(revenue), EMBEDDING_SIZE))
        # This lets one service's join curve differ in shape from the others.
        self.queue_embedding = nn.Parameter(torch.zeros(len(revenue), QUEUE_EMBEDDING_COUNT, EMBEDDING_SIZE))
        input_size = EMBEDDING_SIZE + QUEUE_INDICATOR_COUNT + NUMERIC_INPUT_COUNT
        self.layers = nn.Sequential(
            nn.Linear(input_size, HIDDEN_SIZE),
            nn.SiLU(),
            nn.Linear(HIDDEN_SIZE, HIDDEN_SIZE),
            nn.SiLU(),
            nn.Linear(HIDDEN_SIZE, 2),
        )

    def forward(self, service: torch.Tensor, remaining_time: torch.Tensor, queue: torch.Tensor) -> torch.Tensor:
        embedded = (
            self.service_embedding[service] + self.queue_embedding[service, queue.clamp(max=QUEUE_EMBEDDING_COUNT - 1)]
        )
        time_features = torch.stack([2 * remaining_time - 1, 2 * torch.exp(-8 * remaining_time)], dim=1)
        queue_features = torch.stack([queue / 4, torch.log1p(queue)], dim=1)
        is_longer = queue[:, None] > torch.arange(QUEUE_INDICATOR_COUNT)
        return self.layers(
            torch.cat([embedded, self.revenue_features[service], time_features, queue_features, is_longer], dim=1)
        )

    @torch.no_grad()
    def compute_tables(self, queue_limit: int) -> tuple[Array, Array]:
        """Return the values and the gains, indexed by knot, service and queue length below `queue_limit`."""
        shape = len(KNOTS), len(self.service_embedding), queue_limit
        knot, service, queue = torch.from_numpy(np.indices(shape)).flatten(start_dim=1)
        remaining_time = torch.tensor(KNOTS, dtype=torch.float32)[knot]
        values, gains = self(service, remaining_time, queue).numpy().T.reshape(2, *shape)
        values[0] = -np.arange(queue_limit)
        return values, gains


class GainPolicy:
    """Recommends the service with the largest positive gain, from a table by knot, service and queue."""

    def __init__(self, revenue: Array) -> None:
        self.revenue = revenue
        self.table = np.zeros((len(KNOTS), len(revenue), 2))
        self.table[:, :, 0] = revenue[None] / 2

    def compute_gains(self, observations: Array) -> Array:
        """Return the gain of each action. Action 0, which recommends nothing, has gain 0."""
        queues = np.minimum(observations[:, QUEUES].astype(int), self.table.shape[2] - 1)
        knots = np.searchsorted(KNOTS, 1 - observations[:, TIME])
        gains = np.zeros((len(queues), len(self.revenue) + 1))
        gains[:, 1:] = self.table[knots, np.arange(len(self.revenue)), queues]
        return gains

    def predict(
        self, observation: Array, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        actions = self.compute_gains(np.atleast_2d(observation)).argmax(axis=1)
        return actions.reshape(np.shape(observation)[:-1]), None

    def soft_update(self, gains: Array, rate: float) -> None:
        """Interpolate the table towards the network's `gains` by `rate`.

        With a hard update, the policy would oscillate between overloading a service and never recommending it.
        """
        padding = gains.shape[2] - self.table.shape[2]
        self.table = np.pad(self.table, ((0, 0), (0, 0), (0, padding)), mode="edge")
        self.table += rate * (self.revenue[:, None] * gains - self.table)


class Recommendations(NamedTuple):
    """The recommendations that reached a customer. `next_best` is the best other gain, in the service's units."""

    period: Array
    episode: Array
    service: Array
    queue: Array
    next_queue: Array
    joined: Array
    next_best: Array


def collect_rollouts(
    envs: VectorEnv[Any, Any, Any], policy: GainPolicy, horizon: int, exploration: float, rng: np.random.Generator
) -> tuple[Array, Recommendations]:
    """Roll out one episode per environment. Return the queues by period, episode and service, and the offers."""
    observations, _ = envs.reset()
    env_count = envs.num_envs
    service_count = len(policy.revenue)
    # Noise that is constant within an episode also explores long queues.
    noise_scale = exploration * GAIN_NOISE_SCALE * np.r_[0, policy.revenue]
    gain_noise = noise_scale * rng.standard_normal((env_count, service_count + 1))
    is_random = rng.random((horizon, env_count)) < exploration * RANDOM_ACTION_PROBABILITY
    actions = rng.integers(1, service_count + 1, (horizon, env_count))
    queues = np.empty((horizon + 1, env_count, service_count), np.int32)
    next_best = np.empty((horizon, env_count))
    arrived = np.empty((horizon, env_count), bool)
    joined = np.empty((horizon, env_count), bool)
    env_indices = np.arange(env_count)
    for t in range(horizon):
        queues[t] = observations[:, QUEUES]
        gains = policy.compute_gains(observations)
        actions[t] = np.where(is_random[t], actions[t], (gains + gain_noise).argmax(axis=1))
        gains[env_indices, actions[t]] = 0
        next_best[t] = gains.max(axis=1)
        observations, _, _, _, info = envs.step(actions[t])
        arrived[t] = info["arrived"]
        joined[t] = info["joined"]
    queues[horizon] = observations[:, QUEUES]
    offered = np.nonzero(arrived & (actions > 0) & (policy.revenue[actions - 1] > 0))
    period, episode = offered
    service = actions[offered] - 1
    return queues, Recommendations(
        period=period,
        episode=episode,
        service=service,
        queue=queues[period, episode, service],
        next_queue=queues[period + 1, episode, service],
        joined=joined[offered],
        next_best=next_best[offered] / policy.revenue[service],
    )


def interpolate_values(values: Array, remaining_time: Array, service: Array, queue: Array) -> Array:
    """Interpolate a table between the knots."""
    position = np.interp(remaining_time, KNOTS, np.arange(len(KNOTS)))
    knot = np.minimum(position.astype(int), len(KNOTS) - 2)
    lower_values = values[knot, service, queue]
    return lower_values + (position - knot).astype(np.float32) * (values[knot + 1, service, queue] - lower_values)


def sample_value_examples(
    values: Array, queues: Array, offers: Recommendations, trace: float, example_count: int, rng: np.random.Generator
) -> Array:
    """Sample rows of service, remaining time, queue and λ-return. The trace decays only when the queue changes."""
    remaining_time = np.linspace(1, 0, len(queues))
    estimates = interpolate_values(values, remaining_time[:, None, None], np.arange(queues.shape[2]), queues)
    errors = np.diff(estimates, axis=0)
    errors[offers.period, offers.episode, offers.service] += offers.joined - offers.next_best
    changed = queues[1:] != queues[:-1]
    decay = np.where(changed, np.float32(trace), np.float32(1))
    for t in reversed(range(len(errors) - 1)):
        errors[t] += decay[t] * errors[t + 1]
    after_change = np.flatnonzero(np.concatenate([np.ones_like(changed[:1]), changed[:-1]]))
    is_after_change = rng.random(example_count) < AFTER_CHANGE_FRACTION
    sample_indices = np.where(
        is_after_change, rng.choice(after_change, example_count), rng.integers(errors.size, size=example_count)
    )
    indices = np.unravel_index(sample_indices, errors.shape)
    period, _, service = indices
    return np.column_stack([service, remaining_time[period], queues[indices], estimates[indices] + errors[indices]])


def sample_gain_examples(
    values: Array, offers: Recommendations, horizon: int, example_count: int, rng: np.random.Generator
) -> Array:
    """Sample rows of service, remaining time, queue and gain: the payment minus the cost of a longer queue."""
    sample_indices = rng.integers(len(offers.period), size=example_count)
    offers = Recommendations(*(column[sample_indices] for column in offers))
    remaining_time = 1 - (offers.period + 1) / horizon
    with_customer = interpolate_values(values, remaining_time, offers.service, offers.next_queue)
    without_customer = interpolate_values(values, remaining_time, offers.service, np.maximum(offers.next_queue - 1, 0))
    gain_targets = offers.joined * np.maximum(1 + with_customer - without_customer, 0)
    return np.column_stack([offers.service, remaining_time + 1 / horizon, offers.queue, gain_targets])


def fit_network(
    network: Network, optimizer: torch.optim.Optimizer, value_examples: Array, gain_examples: Array, batch_size: int
) -> None:
    """Train for one epoch on the examples."""
    batches = np.stack([value_examples, gain_examples]).reshape(2, -1, batch_size, EXAMPLE_COLUMN_COUNT).swapaxes(0, 1)
    for rows in torch.tensor(batches, dtype=torch.float32):
        service, remaining_time, queue, target = rows.flatten(end_dim=1).T
        output = network(service.long(), remaining_time, queue.long())
        value_loss = nn.functional.mse_loss(output[:batch_size, VALUE], target[:batch_size])
        gain_loss = nn.functional.mse_loss(output[batch_size:, GAIN], target[batch_size:])
        optimizer.zero_grad()
        (value_loss + GAIN_LOSS_WEIGHT * gain_loss).backward()
        optimizer.step()


def train_service_values(
    task: TrainingTask,
    rounds: int | None = None,
    updates: int = 30,
    batch_size: int = 512,
    learning_rate: float = 5e-3,
    trace: float = 0.8,
) -> GainPolicy:
    """Alternate between collecting whole episodes and training the network.

    Args:
        rounds: the approximate number of alternations.
        updates: the number of gradient steps per round.
        trace: λ of the λ-returns.
    """
    torch.manual_seed(task.seed)
    rng = np.random.default_rng(task.seed)
    network = Network(task.revenue)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    policy = GainPolicy(task.revenue)

    episode_count = task.steps // task.horizon
    # By default, there are about 50 rounds for 100,000 steps and 100 for a million.
    target_round_count = rounds or 50 * (task.steps / 100_000) ** 0.3
    envs = task.vector_env(max(round(episode_count / target_round_count), 1))
    rounds = episode_count // envs.num_envs
    envs.reset(seed=task.seed)
    example_count = updates * batch_size
    past_offers: list[Recommendations] = []
    value_buffer: deque[Array] = deque(maxlen=VALUE_BUFFER_ROUNDS)
    for round_index in range(rounds):
        task.checkpoint(policy)
        progress_remaining = 1 - round_index / rounds
        queues, offers = collect_rollouts(envs, policy, task.horizon, progress_remaining**2, rng)
        past_offers.append(offers)
        all_offers = Recommendations(*map(np.concatenate, zip(*past_offers, strict=True)))
        if not len(all_offers.period):
            continue

        queue_limit = max(queues.max() + 2, policy.table.shape[2])
        values, _ = network.compute_tables(queue_limit)
        value_buffer.append(sample_value_examples(values, queues, offers, trace, example_count // 2, rng))
        value_examples = rng.choice(np.concatenate(value_buffer), example_count)
        gain_examples = sample_gain_examples(values, all_offers, task.horizon, example_count, rng)
        rate_fraction = FINAL_RATE_FRACTION + (1 - FINAL_RATE_FRACTION) * progress_remaining
        optimizer.param_groups[0]["lr"] = learning_rate * rate_fraction
        fit_network(network, optimizer, value_examples, gain_examples, batch_size)

        _, gains = network.compute_tables(queue_limit)
        policy.soft_update(gains, rate=min(max(TOTAL_POLICY_STEP / rounds, 1 / (round_index + 2)), 1))
    return policy

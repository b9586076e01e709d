"""The paper's order of events, written once for every environment. Start at `advance`.

The kernels play B parallel environments with n services, each on the scenario in its own row of a `ScenarioStack`.
Each step is a pass of its own over all environments, without branches where it can be: such loops compile to vector
instructions. Unsigned indices spare the test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from dsr_gym.simulation.random_bits import bits, next_word, uniform
from dsr_gym.support.arrays import Array, Bools, Floats, Ints, Observations
from dsr_gym.support.kernels.compilation import in_place_kernel, kernel, kernel_outline, kernel_part

REWARDS = ("net", "completion", "expected")
NET, COMPLETION, EXPECTED = range(3)
# The rows of `State.clock`.
N_CLOCK_ROWS = 6
PERIOD, SEED, EPISODE, KEY, ROW, HORIZON = range(N_CLOCK_ROWS)
# The columns of `StepModel.sizes`.
N_PERIODS, LAST_LENGTH, N_SERVICES = range(3)
# The two halves of a table of capacities.
THRESHOLD, INCREMENT = range(2)
# The rows of `Outputs.flags`.
N_FLAGS = 3
ARRIVED, JOINED, TERMINATED = range(N_FLAGS)
# What `checked_advance` returns.
PLAYED, SOME_WERE_OVER, BAD_ACTION = range(3)


class StepModel(NamedTuple):
    """What a period needs of the scenarios. Each array costs time in every call, so it has no others.

    Attributes:
        reward_form: `NET`, `COMPLETION` or `EXPECTED`.
        any_initial: whether any scenario in use has initial customers.
        shared_capacities: whether all the scenarios in use have the same capacities.
        listed: the rows from which each new episode draws its own. If there are none, an environment keeps its row.
        sizes: by row, `N_PERIODS`, the `LAST_LENGTH` of a queue in `join`, and `N_SERVICES` without the padding.
        arrival, join, kind: by row, as in `Parameters`.
        expected_reward: r·λ·a(q)·κ by row, period, queue length and kind.
        revenue, initial: by row, each service's r and initial queue.
        capacities: by row, thresholds and increments, (2, levels, n). A capacity is the sum of the increments whose
            threshold its draw does not exceed.
        capacity_steps: those of all environments side by side, (2, levels, B·n). If shared, a shorter run serves all.
        draw_room: uint32, for a run of draws; overwritten in every period.
    """

    reward_form: int
    any_initial: bool
    shared_capacities: bool
    listed: Ints
    sizes: Ints
    arrival: Floats
    join: Floats
    kind: Ints
    expected_reward: Floats
    revenue: Floats
    initial: Ints
    capacities: Array
    capacity_steps: Array
    draw_room: Array


class State(NamedTuple):
    """What the environments carry from one period to the next.

    Attributes:
        clock: int64 (6, B); for each environment the `PERIOD`, the `SEED`, the `EPISODE` number, the `KEY` of its
            draws, and the `ROW` and `HORIZON` of its scenario.
        queues: int32 (B, n).
        backlog: int32 (B, n); the initial customers who are still there.
        streams: uint32 (2, B·n); a generator for each service's capacities, drawn once a period.
    """

    clock: Ints
    queues: Ints
    backlog: Ints
    streams: Array


class Outputs(NamedTuple):
    """The arrays into which a period writes its results.

    Attributes:
        observations: float32 (B, n + 2).
        rewards: (B,).
        flags: (3, B); the rows are `ARRIVED`, `JOINED` and `TERMINATED`.
        completed: int32 (B, n).
    """

    observations: Observations
    rewards: Floats
    flags: Bools
    completed: Ints


@kernel_outline
def advance(model: StepModel, state: State, actions: Ints, outputs: Outputs) -> None:
    """Play one period everywhere, and fill in `outputs`. If an episode was over, `restart_finished` must follow."""
    _arrive_and_join(model, state, actions, outputs)
    _serve(model, state, outputs)
    _pay(model, state, actions, outputs)
    _end_period(model, state, outputs)


@in_place_kernel
def checked_advance(
    model: StepModel,
    state: State,
    actions: Ints,
    observations: Observations,
    rewards: Floats,
    flags: Bools,
    completed: Ints,
) -> int:
    """Check the actions and `advance`. This is the way in from Python, where building `Outputs` would slow a step.

    Returns `PLAYED`; `SOME_WERE_OVER`; or `BAD_ACTION`, in which case nothing has changed.
    """
    periods = state.clock[PERIOD]
    horizons = state.clock[HORIZON]
    n = np.uint64(state.queues.shape[1])
    bad = over = False
    for b in range(len(actions)):
        bad |= bool(np.uint64(actions[b]) > n)
        over |= periods[b] >= horizons[b]
    if bad:
        return BAD_ACTION
    advance(model, state, actions, Outputs(observations, rewards, flags, completed))
    return SOME_WERE_OVER if over else PLAYED


@kernel_part
def _offer(model: StepModel, row: np.uint64, action: int) -> tuple[bool, np.uint64]:
    """Whether an action recommends a real service, and the index of a queue, which is valid either way."""
    return (action > 0) & (action <= model.sizes[row, N_SERVICES]), np.uint64(action - (action > 0))


@kernel_part
def _arrive_and_join(model: StepModel, state: State, actions: Ints, outputs: Outputs) -> None:
    """Let customers arrive and join. One draw decides both: given an arrival, draw / λ is uniform again."""
    arrival = model.arrival
    join = model.join
    kind = model.kind
    queues = state.queues
    flags = outputs.flags
    periods = state.clock[PERIOD]
    keys = state.clock[KEY]
    rows = state.clock[ROW]
    envs = range(np.uint64(len(queues)))
    # Nothing is paid yet, so the rewards lend their room.
    draws = outputs.rewards
    for b in envs:
        draws[b] = uniform(np.uint64(keys[b]), periods[b])
    for b in envs:
        row = np.uint64(rows[b])
        offered, chosen = _offer(model, row, actions[b])
        length = queues[b, chosen]
        chance = arrival[row, np.uint64(min(periods[b], arrival.shape[1] - 1))]
        joining = join[row, np.uint64(min(length, model.sizes[row, LAST_LENGTH])), np.uint64(kind[row, chosen])]
        joined = offered & (draws[b] < chance * joining)
        queues[b, chosen] = length + joined
        flags[ARRIVED, b] = draws[b] < chance
        flags[JOINED, b] = joined


@kernel_part
def _serve(model: StepModel, state: State, outputs: Outputs) -> None:
    """Draw every capacity and serve up to it. The queues are flattened, and taken in runs that fit the cache."""
    queues = state.queues.flat
    completed = outputs.completed.flat
    streams = state.streams
    steps = model.capacity_steps
    words = model.draw_room
    for start in range(0, streams.shape[1], len(words)):
        first = np.uint64(start)
        run = np.uint64(min(len(words), streams.shape[1] - start))
        own = np.uint64(0) if model.shared_capacities else first
        for i in range(run):
            at = first + i
            word, streams[0, at], streams[1, at] = next_word(streams[0, at], streams[1, at])
            waiting = queues[at]
            served = min(np.int32(steps[INCREMENT, 0, own + i] * (word <= steps[THRESHOLD, 0, own + i])), waiting)
            words[i] = word
            completed[at] = served
            queues[at] = waiting - served
        for level in range(1, steps.shape[1]):
            for i in range(run):
                at = first + i
                served = min(
                    np.int32(steps[INCREMENT, level, own + i] * (words[i] <= steps[THRESHOLD, level, own + i])),
                    queues[at],
                )
                completed[at] += served
                queues[at] -= served


@kernel_part
def _pay(model: StepModel, state: State, actions: Ints, outputs: Outputs) -> None:
    """Pay the period's reward in the chosen form. The refunds of `NET` come when the episode ends."""
    revenue = model.revenue
    queues = state.queues
    backlog = state.backlog
    periods = state.clock[PERIOD]
    rewards = outputs.rewards
    joined = outputs.flags[JOINED]
    completed = outputs.completed
    rows = state.clock[ROW]
    envs = range(np.uint64(len(queues)))
    if model.reward_form == NET:
        for b in envs:
            rewards[b] = joined[b] * revenue[np.uint64(rows[b]), np.uint64(max(actions[b] - 1, 0))]
    elif model.reward_form == COMPLETION:
        for b in envs:
            rewards[b] = 0.0
            for j in range(queues.shape[1]):
                rewards[b] += revenue[np.uint64(rows[b]), j] * max(completed[b, j] - backlog[b, j], 0)
    else:
        expected = model.expected_reward
        kind = model.kind
        for b in envs:
            row = np.uint64(rows[b])
            offered, chosen = _offer(model, row, actions[b])
            length_seen = queues[b, chosen] + completed[b, chosen] - joined[b]
            length = np.uint64(min(length_seen, expected.shape[2] - 1))
            rewards[b] = offered * expected[row, np.uint64(periods[b]), length, np.uint64(kind[row, chosen])]


@kernel_part
def _end_period(model: StepModel, state: State, outputs: Outputs) -> None:
    """Move the clock on and observe. After the last period, refund the new customers who still wait."""
    queues = state.queues
    backlog = state.backlog
    periods = state.clock[PERIOD]
    observations = outputs.observations
    joined = outputs.flags[JOINED]
    terminated = outputs.flags[TERMINATED]
    horizons = state.clock[HORIZON]
    n = np.uint64(queues.shape[1])
    envs = range(np.uint64(len(queues)))
    ending = False
    for b in envs:
        periods[b] += 1
        terminated[b] = periods[b] == horizons[b]
        ending |= periods[b] == horizons[b]
    for b in envs:
        for j in range(n):
            observations[b, j] = queues[b, j]
        observations[b, n] = periods[b] / horizons[b]
        observations[b, n + np.uint64(1)] = joined[b]
    if model.any_initial:
        for b in envs:
            for j in range(n):
                backlog[b, j] = max(backlog[b, j] - outputs.completed[b, j], 0)
    if ending and model.reward_form == NET:
        for b in envs:
            if terminated[b]:
                for j in range(n):
                    outputs.rewards[b] -= model.revenue[state.clock[ROW, b], j] * (queues[b, j] - backlog[b, j])


@in_place_kernel
def restart_finished(model: StepModel, state: State, outputs: Outputs) -> None:
    """Begin the next episode of each environment that was stepped past its horizon, and so has played nothing."""
    for b in range(len(state.queues)):
        if state.clock[PERIOD, b] > state.clock[HORIZON, b]:
            _begin_episode(model, state, b, outputs.observations)
            outputs.rewards[b] = 0.0
            outputs.flags[ARRIVED, b] = outputs.flags[JOINED, b] = outputs.flags[TERMINATED, b] = False
            for j in range(state.queues.shape[1]):
                outputs.completed[b, j] = 0


@in_place_kernel
def restart(model: StepModel, state: State, chosen: Bools, observations: Observations) -> None:
    """Begin the next episode of the chosen environments."""
    for b in range(len(chosen)):
        if chosen[b]:
            _begin_episode(model, state, b, observations)


@kernel_part
def _begin_episode(model: StepModel, state: State, b: int, observations: Observations) -> None:
    """Begin the next episode of environment `b`, on a newly drawn scenario if any are listed."""
    clock = state.clock
    n = state.queues.shape[1]
    if len(model.listed):
        clock[ROW, b] = model.listed[_word_for_next_episode(clock, b, n) % np.uint64(len(model.listed))]
    row = np.uint64(clock[ROW, b])
    clock[PERIOD, b] = 0
    clock[HORIZON, b] = model.sizes[row, N_PERIODS]
    clock[EPISODE, b] += 1
    for j in range(n):
        state.queues[b, j] = state.backlog[b, j] = observations[b, j] = model.initial[row, j]
    observations[b, n] = observations[b, n + 1] = 0
    if not model.shared_capacities:
        for level in range(model.capacity_steps.shape[1]):
            for j in range(n):
                model.capacity_steps[THRESHOLD, level, b * n + j] = model.capacities[row, THRESHOLD, level, j]
                model.capacity_steps[INCREMENT, level, b * n + j] = model.capacities[row, INCREMENT, level, j]
    _derive_draws(model, state, b)


@in_place_kernel
def derive_all_draws(model: StepModel, state: State) -> None:
    """Set the generators of every environment from its seed and the number of its episode."""
    for b in range(len(state.queues)):
        _derive_draws(model, state, b)


@kernel_part
def _derive_draws(model: StepModel, state: State, b: int) -> None:
    """Set the generators of environment `b` from its seed and the number of its episode."""
    clock = state.clock
    streams = state.streams
    n = state.queues.shape[1]
    key = _episode_key(clock[SEED, b], clock[EPISODE, b])
    clock[KEY, b] = np.int64(bits(key, model.sizes[clock[ROW, b], N_SERVICES]))
    for j in range(n):
        word = bits(key, j)
        streams[0, b * n + j] = np.uint32(word)
        streams[1, b * n + j] = np.uint32(word >> np.uint64(32))


@kernel
def words_for_next_episodes(clock: Ints, chosen: Bools, n: int) -> Array:
    """For each chosen environment, the word that chooses its next scenario."""
    words = np.empty(len(chosen), np.uint64)
    found = 0
    for b in range(len(chosen)):
        if chosen[b]:
            words[found] = _word_for_next_episode(clock, b, n)
            found += 1
    return words[:found]


@kernel_part
def _word_for_next_episode(clock: Ints, b: int, n: int) -> np.uint64:
    """The word that chooses the next episode's scenario. Words 0 to n of an episode's key go to the dynamics."""
    return bits(_episode_key(clock[SEED, b], clock[EPISODE, b] + 1), n + 1)


@kernel_part
def _episode_key(seed: int, episode: int) -> np.uint64:
    return bits(bits(np.uint64(0), seed), episode)

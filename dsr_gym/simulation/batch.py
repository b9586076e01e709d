"""A batch of systems: the checked way into the compiled dynamics."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.observations import ELAPSED_COLUMN
from dsr_gym.simulation import dynamics
from dsr_gym.simulation.dynamics import HORIZON, N_CLOCK_ROWS, N_FLAGS, PERIOD, ROW
from dsr_gym.simulation.random_bits import seed_words
from dsr_gym.simulation.stack import ScenarioStack, StackedScenario
from dsr_gym.simulation.step_model import describers_for, step_model_of
from dsr_gym.support import limits
from dsr_gym.support.arrays import Array, Bools, Floats, Ints, Observations, aligned
from dsr_gym.support.errors import whole_number
from dsr_gym.support.kernels.compilation import Specialised

StepResult = tuple[Observations, Floats, Bools, Ints]

_ADVANCE = Specialised(dynamics.checked_advance)
_RESTART = Specialised(dynamics.restart)
_RESTART_FINISHED = Specialised(dynamics.restart_finished)


class Simulator:
    """`num_envs` independent systems. `reset` must come before `step`.

    Each episode draws one of the `scenarios`. Without `draws`, a system plays the first until `assign` gives it
    another. A scenario with fewer services than the largest is padded with services that nobody joins.
    """

    def __init__(self, scenarios: Sequence[Scenario], num_envs: int, reward: str, draws: bool = True) -> None:
        self.num_envs = whole_number("the number of parallel environments", num_envs, 1)
        self.n_services = max(scenario.n_services for scenario in scenarios)
        limits.check_table(f"{num_envs:,} parallel environments", self.num_envs * (self.n_services + 6), bytes_each=16)
        self._reward = reward
        self.stack = ScenarioStack(describers_for(reward))
        rows = self.stack.rows_for([StackedScenario(scenario) for scenario in scenarios])
        self._listed = np.array(rows if draws else [], np.int64)
        self.clock = np.zeros((N_CLOCK_ROWS, num_envs), dtype=np.int64)
        self.clock[HORIZON] = scenarios[0].horizon
        self.queues = aligned(np.zeros((num_envs, self.n_services), dtype=np.int32))
        backlog = np.zeros_like(self.queues)
        streams = aligned(np.zeros((2, self.queues.size), dtype=np.uint32))
        self.state = dynamics.State(clock=self.clock, queues=self.queues, backlog=backlog, streams=streams)
        self._prepare(self.clock[ROW])

    def _prepare(self, rows: Ints) -> None:
        """Get ready for environments that play these rows of the stack."""
        self.step_model = step_model_of(self.stack, self._reward, self._listed, rows)
        self._off_the_list = bool(len(self._listed) and rows.max() > self._listed.max())

    def scenario_of(self, index: int) -> Scenario:
        return self.stack.entries[self.clock.item(ROW, index)].scenario

    def scenarios_in_play(self) -> list[Scenario]:
        rows = np.flatnonzero(np.bincount(self.clock[ROW])).tolist() if len(self.stack.entries) > 1 else [0]
        return [self.stack.entries[row].scenario for row in rows]

    def action_masks(self) -> Bools:
        """For each environment, the actions that its scenario has."""
        n_real = self.step_model.sizes[self.clock[ROW], dynamics.N_SERVICES]
        return np.arange(self.n_services + 1) <= n_real[:, None]

    def next_scenarios(self, chosen: Bools) -> list[Scenario]:
        """The scenarios that the chosen environments draw for their next episodes."""
        rows = dynamics.words_for_next_episodes(self.clock, chosen, self.n_services) % np.uint64(len(self._listed))
        return [self.stack.entries[row].scenario for row in self._listed[rows].tolist()]

    def assign(self, chosen: Bools, entries: Sequence[StackedScenario]) -> None:
        """Give each chosen environment a scenario, or raise and change nothing. It must then begin an episode."""
        rows = self.clock[ROW].copy()
        rows[chosen] = self.stack.rows_for(entries, in_play=[*self._listed.tolist(), *rows.tolist()])
        self._prepare(rows)
        self.clock[ROW] = rows

    def snapshot(self) -> dict[str, Array]:
        """The state's own arrays, not copies. They do not say which scenario each environment plays."""
        return self.state._asdict() | {"clock": self.clock[:ROW]}

    def restore(self, saved: Mapping[str, Array]) -> None:
        """Take on the state of a `snapshot`, or raise and change nothing."""
        own = self.snapshot()
        if any((saved[key].shape, saved[key].dtype) != (part.shape, part.dtype) for key, part in own.items()):
            raise ValueError("the saved environment has another size")
        period = saved["clock"][PERIOD]
        queues = saved["queues"]
        bad_period = period.min() < 0 or (period > self.clock[HORIZON]).any()
        if bad_period or queues.min() < 0 or queues.max() > limits.MAX_EXACT_COUNT:
            raise ValueError("the saved environment is in an impossible state")
        for key, part in own.items():
            part[:] = saved[key]

    def seed(self, seeds: Iterable[int], chosen: Bools | slice = slice(None)) -> None:
        """Put the chosen environments before the first episode of their seeds."""
        self.clock[dynamics.SEED, chosen] = seed_words(seeds).view(np.int64)
        self.clock[dynamics.EPISODE, chosen] = -1

    def seed_from(self, generator: np.random.Generator) -> None:
        """Draw every environment's seed, for its next episode."""
        if not isinstance(generator, np.random.Generator):
            raise TypeError(f"np_random must be a numpy.random.Generator, not {generator!r:.60}")
        self.seed(generator.integers(2**63, size=self.num_envs).tolist())

    def apply_seeds_now(self) -> None:
        """Let the new seeds also decide the rest of the episodes that are under way."""
        dynamics.derive_all_draws(self.step_model, self.state)

    def words_for_next_episodes(self, chosen: Bools) -> list[int]:
        """64 random bits for each chosen environment, which follow from its seed and change none of its other draws."""
        return dynamics.words_for_next_episodes(self.clock, chosen, self.n_services).tolist()

    def reset(
        self, chosen: Bools | None = None, observations: Observations | None = None, assigned: bool = False
    ) -> Observations:
        """Begin the next episode of all environments; or of those chosen, rewriting their rows of `observations`.

        If their scenarios have just been `assigned`, they draw none.
        """
        if observations is None:
            observations = np.zeros((self.num_envs, self.n_services + 2), dtype=np.float32)
        if chosen is None:
            chosen = np.ones(self.num_envs, dtype=bool)
        model = self.step_model._replace(listed=self._listed[:0]) if assigned else self.step_model
        _RESTART.call(model, self.state, np.array(chosen, bool), observations)
        if self._off_the_list and not assigned:
            self._prepare(self.clock[ROW])
        return observations

    def place(self, index: int, period: int, queues: Ints, observations: Observations) -> None:
        """Move an episode that has just begun to this period, from 0, with these initial customers."""
        self.clock[PERIOD, index] = period
        real = slice(len(queues))
        self.queues[index, real] = self.state.backlog[index, real] = observations[index, real] = queues
        observations[index, ELAPSED_COLUMN] = period / self.clock[HORIZON, index]

    def end(self, chosen: Bools) -> None:
        """Make the next step of these environments the beginning of their next episode."""
        self.clock[PERIOD, chosen] = self.clock[HORIZON, chosen]

    def check_actions(self, actions: object) -> Ints:
        """Convert an array, list, torch tensor or JAX array to one int64 per environment. `step` checks the range."""
        array: Array = actions if type(actions) is np.ndarray else _convert_to_numpy(actions)
        if array.dtype.kind not in "iu":
            raise ValueError(f"actions must be integers from 0 to {self.n_services}, not {array.dtype} values")
        if array.shape != (self.num_envs,):
            raise ValueError(f"actions must have the shape ({self.num_envs},), not {array.shape}")
        return np.ascontiguousarray(array, dtype=np.int64)

    def check_range(self, actions: Ints) -> None:
        if np.count_nonzero(bad := actions.view(np.uint64) > self.n_services):
            raise ValueError(f"action {actions[bad][0]} is out of range: use 0 to {self.n_services}")

    def step(self, actions: Ints) -> StepResult:
        """Play a period. Return new arrays: observations, rewards, flags (arrived, joined, terminated), completions.

        `actions` must be as `check_actions` returns them.
        """
        observations = np.empty((self.num_envs, self.n_services + 2), np.float32)
        rewards = np.empty(self.num_envs)
        flags = np.empty((N_FLAGS, self.num_envs), np.bool_)
        completed = np.empty((self.num_envs, self.n_services), np.int32)
        outcome = _ADVANCE.call(self.step_model, self.state, actions, observations, rewards, flags, completed)
        if outcome != dynamics.PLAYED:
            self.check_range(actions)
            outputs = dynamics.Outputs(observations, rewards, flags, completed)
            _RESTART_FINISHED.call(self.step_model, self.state, outputs)
            if self._off_the_list:
                self._prepare(self.clock[ROW])
        return observations, rewards, flags, completed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"step_model": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare(self.clock[ROW])


def _convert_to_numpy(actions: Any) -> Array:
    # NumPy cannot read a torch tensor that is on an accelerator or requires gradients.
    if hasattr(actions, "detach"):
        actions = actions.detach().cpu()
    # The view of a JAX array is read-only, and the kernel is compiled for writable arrays.
    return np.asarray(actions).copy()

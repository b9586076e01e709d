"""Making Gymnasium's `np_random` decide the draws, which a simulator makes with generators of its own."""

import numpy as np
from gymnasium.utils import seeding

from dsr_gym.simulation.batch import Simulator


class Reseedable:
    """A mixin for an environment with a `_simulator`. It must come before Gymnasium's class among the bases."""

    _simulator: Simulator
    _np_random: np.random.Generator | None
    _np_random_seed: int | None
    _seeded = False

    @property
    def np_random(self) -> np.random.Generator:
        """The generator from which seeds are drawn. Assigning one decides all later draws, from the next step on."""
        if self._np_random is None:
            self._np_random, self._np_random_seed = seeding.np_random()
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._simulator.seed_from(generator)
        self._simulator.apply_seeds_now()
        self._np_random = generator
        self._np_random_seed = -1
        self._seeded = True

    def _seed_if_unseeded(self) -> None:
        if not self._seeded:
            self._simulator.seed_from(self.np_random)
            self._seeded = True

"""Seeds for separate purposes, so that training never sees an evaluation episode."""

import enum

import numpy as np

from dsr_gym.support.errors import whole_number

# A seed's top four bits are its purpose. The bit below them starts at 0, which leaves room for the run.
_PURPOSE_SHIFT = 60
_ENTROPY_SHIFT = 5


class Purpose(enum.IntEnum):
    """What a seed is used for."""

    EVALUATION = 1
    TRAINING = 2
    VALIDATION = 3
    POLICY = 4
    BOUND = 5
    TRAINING_SCENARIOS = 6
    REPLAY = 7
    LEARNING = 8
    PILOT = 9
    PLANNING = 10


def derive_seed(seed: int, purpose: Purpose) -> int:
    """The first of a run of consecutive seeds. Each purpose has a range of its own, so runs cannot meet."""
    entropy = np.random.SeedSequence([whole_number("seed", seed), purpose]).generate_state(1, np.uint64)
    return (purpose << _PURPOSE_SHIFT) | (int(entropy[0]) >> _ENTROPY_SHIFT)


def generator(seed: int | None, purpose: Purpose) -> np.random.Generator:
    """A generator for this purpose; an unseeded one if `seed` is None."""
    return np.random.default_rng(None if seed is None else derive_seed(seed, purpose))

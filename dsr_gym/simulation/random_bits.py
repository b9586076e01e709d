"""Random numbers for kernels. NumPy's generators cost more to pass in than a whole step takes."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dsr_gym.support.kernels.compilation import kernel_part


@kernel_part
def bits(key: np.uint64, number: int) -> np.uint64:
    """SplitMix64: 64 bits that depend on the key and the number, and on nothing else."""
    z = np.uint64(key) + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel_part
def uniform(key: np.uint64, number: int) -> float:
    """A number in [0, 1)."""
    return float(np.int64(bits(key, number) >> np.uint64(11))) * 2.0**-53


@kernel_part
def next_word(a: np.uint32, b: np.uint32) -> tuple[np.uint32, np.uint32, np.uint32]:
    """One step of xoroshiro64** (Blackman and Vigna) from the state (a, b): a 32-bit word, and the next state."""
    word = np.uint32
    b = word(b ^ a)
    mixed = word(a * word(0x9E3779BB))
    return (
        word(word(mixed << word(5) | mixed >> word(27)) * word(5)),
        word(word(a << word(26) | a >> word(6)) ^ b ^ word(b << word(9))),
        word(b << word(13) | b >> word(19)),
    )


def seed_words(seeds: Iterable[int]) -> NDArray[np.uint64]:
    """Non-negative seeds of any size as 64-bit words."""
    return np.array(
        [s if s < 2**64 else int.from_bytes(hashlib.sha256(hex(s).encode()).digest()[:8]) for s in seeds],
        dtype=np.uint64,
    )

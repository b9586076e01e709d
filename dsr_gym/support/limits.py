"""Sizes past which input is refused, before anything is allocated."""

from dsr_gym.support.errors import TooLarge

MAX_SERVICES = 10_000
# Observations are float32, which counts exactly up to here.
MAX_EXACT_COUNT = 2**24
# An initial queue plus the horizon stays below that.
MAX_HORIZON = 1_000_000
MAX_QUEUE = 10_000_000
MAX_CAPACITY = 100_000
MAX_REVENUE = 1e15
# Rewards and gains pass through float32, where much smaller ones would vanish.
MIN_REVENUE = 1e-15
MAX_EPISODES = 100_000_000
MAX_SEEDS = 1000
MAX_SCENARIO_BYTES = 100 * 2**20
MAX_LOG_BYTES = 500 * 2**20
MAX_TABLE_BYTES = 2**30
# For the parameters of all the scenarios in one vector environment.
MAX_STACK_BYTES = 2**32


def check_table(
    what: str, cells: int, bytes_each: int = 8, advice: str = "fewer services, periods or parallel environments"
) -> None:
    """Raise `TooLarge` if a table of this many cells is past the limit."""
    if cells * bytes_each > MAX_TABLE_BYTES:
        raise TooLarge(
            f"{what} would take {cells * bytes_each / 2**30:,.1f} GiB, which exceeds the limit of "
            f"{MAX_TABLE_BYTES / 2**30:g} GiB for one table; use {advice}"
        )

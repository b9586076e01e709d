"""What the general agent's critic reads: sums over all services of what their queues may cost."""

import numpy as np

from dsr_agents.networks.scenario_tables import SERVED_TO_RECOVER, TINY, Tables
from dsr_gym.simulation.dynamics import N_PERIODS, N_SERVICES
from dsr_gym.support.arrays import Array, Ints
from dsr_gym.support.kernels.compilation import kernel

_GRADES = 4
_MEASURES = 5
CONGESTION_FEATURES = _GRADES * _MEASURES


@kernel
def congestion_features(tables: Tables, rows: Ints, period: Ints, queues: Ints) -> Array:
    """Five measures of congestion, summed within four grades of service from poor to best, (B, CONGESTION_FEATURES)."""
    sums = np.zeros((len(queues), _GRADES, _MEASURES), np.float32)
    for b in range(len(queues)):
        row = rows[b]
        t = period[b]
        reward = tables.expected_reward[row, t]
        unit = tables.unit[row]
        left = tables.sizes[row, N_PERIODS] - t
        scale = max(tables.arrival[row, t], TINY) * unit
        best = max(reward[0].max() / scale, TINY)
        for j in range(tables.sizes[row, N_SERVICES]):
            if queues[b, j] == 0:
                continue
            k = tables.kind[row, j]
            rate = tables.rate[row, j]
            fresh = reward[0, k] / scale
            now = reward[min(queues[b, j], len(reward) - 1), k] / scale
            lasting = 1 - np.exp(-rate * left / SERVED_TO_RECOVER)
            grade = fresh / best * (_GRADES - 1)
            lower = min(int(grade), _GRADES - 2)
            waiting = min(queues[b, j], rate * left) * (tables.revenue[row, j] / unit) / 2
            lost = fresh - now
            measures = (
                lost,
                lost * lasting,
                lost * lasting / (1 + 4 * rate),
                waiting * lasting,
                waiting * lost * lasting,
            )
            for m in range(_MEASURES):
                sums[b, lower, m] += measures[m] * (lower + 1 - grade)
                sums[b, lower + 1, m] += measures[m] * (grade - lower)
    return sums.reshape(len(queues), -1)

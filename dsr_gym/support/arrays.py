"""Array types, and arrays that are read-only or aligned."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Observations = NDArray[np.float32]

_CACHE_LINE = 64


def frozen(array: Array) -> Array:
    """Make an array read-only, so that it can be shared."""
    array.flags.writeable = False
    return array


def aligned(array: Array) -> Array:
    """A copy that begins on a cache line. Otherwise each load of a whole vector reads two lines."""
    room = np.empty(array.nbytes + _CACHE_LINE, np.uint8)
    first = -room.ctypes.data % _CACHE_LINE
    copy = room[first : first + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy

"""Loops over every unit of every goal, compiled by Numba."""

import numpy as np

from droprobust._blocks.compiling import compiled


@compiled()
def keys_from(bits: np.ndarray, best: np.ndarray) -> np.ndarray:
    """List the units that have each goal's ``best`` gains, whose least is first. Of tied units, the first."""
    keys = np.zeros(best.shape, np.int64)
    for goal in range(len(bits)):
        own, least, count = bits[goal], best[goal, 0], 0
        n_tied = np.sum(best[goal] == least) if least > 0 else 0
        for unit in range(len(own)):
            if own[unit] > least or (n_tied > 0 and own[unit] == least):
                n_tied -= own[unit] == least
                keys[goal, count] = (-np.int64(own[unit]) << 32) + unit
                count += 1
    return keys

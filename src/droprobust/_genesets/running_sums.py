"""GSEA's running sums under many permutations, compiled by Numba.

Walking down the ranking, a set's sum rises at each of its genes by that gene's share of their total size, and
falls at each other gene by 1 / (the number of others). Its enrichment is the sum's furthest point from 0.
That lies just after or just before one of its genes, so a walk need only visit the sets that each gene is in.
"""

import numba
import numpy as np

ROUNDING = 1e-11


@numba.njit(nogil=True, cache=True)
def _step_by_step(
    size_at: np.ndarray, order: np.ndarray, pointers: np.ndarray, sets: np.ndarray, own: int, fall: float
) -> float:
    """Walk one set past every gene. Where its highest and lowest points tie, this rounding picks the sign."""
    inside, total = np.zeros(len(order), np.bool_), 0.0
    for place in range(len(order)):
        for entry in range(pointers[order[place]], pointers[order[place] + 1]):
            if sets[entry] == own:
                inside[place], total = True, total + size_at[place]
    height = highest = lowest = 0.0
    for place in range(len(order)):
        height += size_at[place] / total if inside[place] else -fall
        highest, lowest = max(highest, height), min(lowest, height)
    return highest if highest > -lowest else lowest


@numba.njit(nogil=True, cache=True, error_model="numpy")
def enrichments(
    size_at: np.ndarray,
    orders: np.ndarray,
    pointers: np.ndarray,
    sets: np.ndarray,
    totals: np.ndarray,
    fall: np.ndarray,
) -> np.ndarray:
    """Return orders × sets. Place i has the size ``size_at[i]``, and the sets of gene ``order[i]``."""
    n_sets = len(fall)
    found = np.zeros((len(orders), n_sets))
    # A set's rise per size, its fall, its sum without the falls to come, and its highest and lowest.
    state = np.zeros((n_sets, 5))
    for walk in range(len(orders)):
        order = orders[walk]
        for own in range(n_sets):
            state[own, 0], state[own, 1] = 1 / totals[walk, own], fall[own]
            state[own, 2] = state[own, 3] = state[own, 4] = 0.0
        for place in range(len(order)):
            size = size_at[place]
            for entry in range(pointers[order[place]], pointers[order[place] + 1]):
                own = sets[entry]
                before = state[own, 2] - place * state[own, 1]
                rise = size * state[own, 0]
                state[own, 2] += rise + state[own, 1]
                state[own, 3] = max(state[own, 3], before + rise)
                state[own, 4] = min(state[own, 4], before)
        for own in range(n_sets):
            found[walk, own] = state[own, 3] if state[own, 3] > -state[own, 4] else state[own, 4]
            if state[own, 3] > 0 and abs(state[own, 3] + state[own, 4]) < ROUNDING:
                found[walk, own] = _step_by_step(size_at, order, pointers, sets, own, fall[own])
    return found


@numba.njit(cache=True)
def descending(values: np.ndarray) -> np.ndarray:
    """Sort as decoupler does, so that ties fall the same way."""
    return np.argsort(-values)

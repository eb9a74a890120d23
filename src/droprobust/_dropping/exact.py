"""The true minimum, where the best cells of each group are known and only their numbers are open.

The grid of those two numbers is halved again and again. A square of it is given up once it cannot hold a
flip, or none with as few cells as one already found.
"""

import numpy as np

from droprobust._dropping.limits import Limits
from droprobust._dropping.outcomes import CLEARANCE, Goals
from droprobust._model.arrays import spans, take
from droprobust._model.interface import Block, Ladder

# Goals times cells that are solved at once. In smaller batches, threads mostly wait for Python's lock.
ENTRIES_AT_ONCE = 2**22
QUARTERS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])


def smallest_sets(block: Block, goals: Goals, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Return each goal's smallest flipping set, as goals × budget, and its size: 0 if there is none."""
    units, sizes = np.zeros((len(goals.gene), limits.budget), np.int32), np.zeros(len(goals.gene), int)
    for of_stat in np.unique(goals.of_stat).tolist():
        kind = np.flatnonzero(goals.of_stat == of_stat)
        for index in (kind[span] for span in spans(np.full(len(kind), limits.n_units), ENTRIES_AT_ONCE)):
            own = take(goals, index)
            ladder = block.ladder(own.gene, of_stat, own.direction, limits.budget)
            dropped = _fewest(ladder, own.bound + CLEARANCE, limits.budget)
            sizes[index] = dropped.sum(axis=0)
            chosen = ladder.units[np.arange(ladder.units.shape[2]) < dropped.T[:, :, None]]
            row, place = np.nonzero(np.arange(limits.budget) < sizes[index, None])
            units[index[row], place] = chosen
    return units, sizes


def _fewest(ladder: Ladder, bound: np.ndarray, budget: int) -> np.ndarray:
    """Return 2 × problems: the fewest to drop of each group, and of those the pair that goes furthest."""
    problem, corner = np.arange(len(bound)), np.zeros((2, len(bound)), int)
    depths, best = np.array(ladder.depths)[:, None], np.full(len(bound), budget)
    side = 2 ** int(depths.max()).bit_length()
    while side > 1:
        side //= 2
        problem, corner = (
            np.repeat(problem, 4),
            (corner[:, :, None] + side * QUARTERS[:, None]).reshape(2, -1),
        )
        problem, corner = _where(
            (corner <= depths).all(axis=0) & (corner.sum(axis=0) <= best[problem]), problem, corner
        )
        far = np.minimum(np.minimum(corner + side - 1, depths), best[problem] - corner[::-1])
        problem, corner, far = _where(
            ladder.ceiling(problem, corner, far) > bound[problem], problem, corner, far
        )
        for trial in corner, far:
            flips = (ladder.value(problem, trial) > bound[problem]) & trial.any(axis=0)
            np.minimum.at(best, problem[flips], trial.sum(axis=0)[flips])
    problem, corner = _where(corner.sum(axis=0) == best[problem], problem, corner)
    order = np.lexsort((-ladder.value(problem, corner), problem))
    found, first = np.unique(problem[order], return_index=True)
    dropped = np.zeros((2, len(bound)), int)
    dropped[:, found] = corner[:, order[first]]
    return dropped


def _where(kept: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(values[..., kept] for values in arrays)

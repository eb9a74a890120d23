"""The true minimum, where the best cells of each group are known and only their numbers are open."""

import numpy as np

from droprobust._dropping.limits import Limits
from droprobust._dropping.outcomes import CLEARANCE, Goals
from droprobust._model.arrays import spans, take
from droprobust._model.interface import Block

# Goals times cells that are solved at once. In smaller batches, threads mostly wait for Python's lock.
ENTRIES_AT_ONCE = 2**22


def smallest_sets(block: Block, goals: Goals, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Return each goal's smallest flipping set, as goals × budget, and its size: 0 if there is none."""
    units, sizes = np.zeros((len(goals.gene), limits.budget), np.int32), np.zeros(len(goals.gene), int)
    for of_stat in np.unique(goals.of_stat).tolist():
        kind = np.flatnonzero(goals.of_stat == of_stat)
        for index in (kind[span] for span in spans(np.full(len(kind), limits.n_units), ENTRIES_AT_ONCE)):
            own = take(goals, index)
            ladder = block.ladder(own.gene, of_stat, own.direction, limits.budget)
            dropped = ladder.fewest(own.bound + CLEARANCE, limits.budget)
            sizes[index] = dropped.sum(axis=0)
            chosen = ladder.units[np.arange(ladder.units.shape[2]) < dropped.T[:, :, None]]
            row, place = np.nonzero(np.arange(limits.budget) < sizes[index, None])
            units[index[row], place] = chosen
    return units, sizes

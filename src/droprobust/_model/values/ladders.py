"""The best cells to drop, where they are known without a search.

Given how many cells each group loses, nothing lowers U, or a fold change that rises with the group's mean and
falls with the reference's, more than losing the group's highest cells and the reference's lowest. Without a
correction for ties, z's denominator depends on those two numbers alone.
"""

from typing import NamedTuple

import numpy as np

from droprobust._model.values.ranks import Ranks
from droprobust._model.values.sums import Effect, Sums

# scanpy tests no smaller group.
FEWEST_CELLS = 2


class Rungs(NamedTuple):
    """What gives a value for any numbers dropped. Tables are problems × 2 × (depth + 1)."""

    of_ranks: bool
    direction: np.ndarray
    n: np.ndarray  # the cells of each side
    sums: np.ndarray  # by side: what is left of the values that are averaged, or what the lead has lost
    effect: tuple[
        float, float, float
    ]  # the rate that undoes a mean's log or 0, and what a mean and a sum gain
    whole: np.ndarray  # the lead, signed as the problem is pushed
    # The running sum, over the group's dropped cells, of the reference's that each loses to, and that it does
    # not beat. Both fall along its ladder, and `reach` gives where they fall below a number of those.
    beaten: np.ndarray
    reach: np.ndarray


class Ladders(NamedTuple):
    """Each problem's cells of each group, in the order in which dropping them pushes it furthest."""

    units: np.ndarray
    depths: tuple[int, int]
    rungs: Rungs

    def fewest(self, bound: np.ndarray, budget: int) -> np.ndarray:
        from droprobust._model.values.ladder_loops import fewest_on

        return fewest_on(self.rungs, bound, self.depths, budget)


def ladders_of(
    ranks: Ranks, gene: np.ndarray, direction: np.ndarray, depth: int, of_effect: tuple[Sums, Effect] | None
) -> Ladders:
    """Set up the fold change of values that are never negative, or else z without a correction for ties."""
    from droprobust._model.values.rank_loops import extremes, ladder_of_leads

    first, second = np.minimum(depth, ranks.n - FEWEST_CELLS).clip(0).tolist()
    depths, direction, n = (first, second), direction.astype(float), ranks.n.astype(float)
    units, runs = extremes(ranks, gene, direction, depths)
    if of_effect is None:
        lost, beaten, reach = ladder_of_leads(ranks, gene, direction, depths, runs)
        whole = direction * ranks.lead[gene]
        return Ladders(units, depths, Rungs(True, direction, n, lost, (0.0, 0.0, 0.0), whole, beaten, reach))
    (sums, effect), dropped, unused = of_effect, ranks.value[runs], np.zeros((0, 2, 1))
    seen_left = sums.n_seen[gene, :, None] - _running(dropped != 0)
    left = np.where(seen_left > 0, sums.averaged[gene, :, None] - _running(effect.averaged(dropped)), 0)
    terms = (
        float(np.log(effect.log_base) * effect.unlogs_mean),
        float(effect.added_to_mean),
        float(effect.added_to_sum),
    )
    rungs = Rungs(False, direction, n, left, terms, direction, unused, unused.astype(np.int32))
    return Ladders(units, depths, rungs)


def _running(values: np.ndarray) -> np.ndarray:
    """Sum along the last axis, starting from 0."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums

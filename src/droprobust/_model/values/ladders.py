"""The best cells to drop, where they are known without a search.

Given how many cells each group loses, nothing lowers U, or a fold change that rises with the group's mean and
falls with the reference's, more than losing the group's highest cells and the reference's lowest. Without a
correction for ties, z's denominator depends on those two numbers alone.
"""

import numpy as np

from droprobust._model.values.ranks import Ranks, spread
from droprobust._model.values.sums import Effect, Sums

# scanpy tests no smaller group.
FEWEST_CELLS = 2


class _Extremes:
    """Each problem's cells of each group, in the order in which dropping them pushes it furthest."""

    def __init__(self, ranks: Ranks, gene: np.ndarray, direction: np.ndarray, depth: int) -> None:
        from droprobust._model.values.rank_loops import extremes

        self.direction, self.n = direction, ranks.n.astype(float)
        first, second = np.minimum(depth, ranks.n - FEWEST_CELLS).clip(0).tolist()
        self.depths = first, second
        self.units, self.runs = extremes(ranks, gene, direction, self.depths)


def _running(values: np.ndarray) -> np.ndarray:
    """Sum along the last axis, starting from 0."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


class EffectLadder(_Extremes):
    """For the fold change of values that are never negative."""

    def __init__(
        self,
        ranks: Ranks,
        gene: np.ndarray,
        direction: np.ndarray,
        depth: int,
        sums: Sums,
        effect: Effect,
    ) -> None:
        super().__init__(ranks, gene, direction, depth)
        dropped, self.effect = ranks.value[self.runs], effect
        seen_left = sums.n_seen[gene, :, None] - _running(dropped != 0)
        self.left = np.where(
            seen_left > 0, sums.averaged[gene, :, None] - _running(effect.averaged(dropped)), 0
        )

    def value(self, problem: np.ndarray, dropped: np.ndarray) -> np.ndarray:
        return self.ceiling(problem, dropped, dropped)

    def ceiling(self, problem: np.ndarray, fewest: np.ndarray, most: np.ndarray) -> np.ndarray:
        def level(side: int) -> np.ndarray:
            # What is added to the sum raises the mean with every cell that goes, whichever way it is pushed.
            sharing = np.where(self.direction[problem] * (2 * side - 1) > 0, most[side], fewest[side])
            mean = self.left[problem, side, most[side]] / (self.n[side] - most[side])
            return self.effect.level(mean + self.effect.added_to_sum / (self.n[side] - sharing))

        return self.direction[problem] * np.log2(level(1) / level(0))


class RankLadder(_Extremes):
    """For Wilcoxon's z without a correction for ties. Leads are signed as the problem is pushed."""

    def __init__(self, ranks: Ranks, gene: np.ndarray, direction: np.ndarray, depth: int) -> None:
        from droprobust._model.values.rank_loops import ladder_of_leads

        super().__init__(ranks, gene, direction, depth)
        self.whole = direction * ranks.lead[gene]
        # `beaten` adds up, over the group's dropped cells, the reference's that each loses to, and that it
        # does not beat. Both fall along its ladder; `reach` gives where they fall below a number of those.
        self.lost, self.beaten, self.reach = ladder_of_leads(ranks, gene, direction, self.depths, self.runs)

    def _lead_share(self, problem: np.ndarray, dropped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lead over n₀n₁, which no further drop lowers, and the sizes left."""
        of_reference, of_group = dropped
        # Pairs of two dropped cells are taken away twice.
        among_dropped = of_reference * of_group / 2
        for beaten, reach in zip(self.beaten.swapaxes(0, 1), self.reach.swapaxes(0, 1), strict=True):
            capped = np.minimum(reach[problem, of_reference], of_group)
            among_dropped -= (capped * of_reference + beaten[problem, of_group] - beaten[problem, capped]) / 2
        lead = (
            self.whole[problem]
            - self.lost[problem, 0, of_reference]
            - self.lost[problem, 1, of_group]
            + among_dropped
        )
        n = self.n[:, None] - dropped
        return lead / (n[0] * n[1]), n

    def value(self, problem: np.ndarray, dropped: np.ndarray) -> np.ndarray:
        share, n = self._lead_share(problem, dropped)
        return share * n[0] * n[1] / spread(n)

    def ceiling(self, problem: np.ndarray, fewest: np.ndarray, most: np.ndarray) -> np.ndarray:
        share, n = self._lead_share(problem, most)
        # z is the share times a factor that grows with the cells that are left.
        n = np.where(share > 0, self.n[:, None] - fewest, n)
        return share * n[0] * n[1] / spread(n)

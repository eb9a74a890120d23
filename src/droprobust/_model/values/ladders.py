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
        self.direction, self.n = direction, np.bincount(ranks.side).astype(float)
        first, second = np.minimum(depth, self.n - FEWEST_CELLS).astype(int).tolist()
        self.depths = first, second
        self.units = np.zeros((len(gene), 2, max(first, second, 1)), np.int32)
        runs, n_runs = ranks.run_of_cell[gene], len(ranks.runs.owner)
        for side in (side for side in (0, 1) if self.depths[side]):
            cells, own_depth = np.flatnonzero(ranks.side == side), self.depths[side]
            # To raise the value, the group loses its lowest cells and the reference its highest.
            keys = runs.take(cells, axis=1).astype(np.int64)
            np.subtract(n_runs, keys, out=keys, where=(direction * (2 * side - 1) < 0)[:, None])
            keys <<= 32
            keys |= cells
            keys.partition(own_depth - 1, axis=1)
            self.units[:, side, :own_depth] = np.sort(keys[:, :own_depth], axis=1) & 0xFFFFFFFF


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
        values: np.ndarray,
        sums: Sums,
        effect: Effect,
    ) -> None:
        super().__init__(ranks, gene, direction, depth)
        dropped, self.effect = values[gene[:, None, None], self.units].astype(float), effect
        seen_left = sums.n_seen[gene, :, None] - _running(dropped != 0)
        self.left = np.where(
            seen_left > 0, sums.averaged[gene, :, None] - _running(effect.averaged(dropped)), 0
        )

    def value(self, problem: np.ndarray, dropped: np.ndarray) -> np.ndarray:
        reference, group = (
            self.effect.level(self.left[problem, side, own] / (self.n[side] - own))
            for side, own in enumerate(dropped)
        )
        return self.direction[problem] * np.log2(group / reference)

    def ceiling(self, problem: np.ndarray, _fewest: np.ndarray, most: np.ndarray) -> np.ndarray:
        return self.value(problem, most)


class RankLadder(_Extremes):
    """For Wilcoxon's z without a correction for ties. Leads are signed as the problem is pushed."""

    def __init__(self, ranks: Ranks, gene: np.ndarray, direction: np.ndarray, depth: int) -> None:
        super().__init__(ranks, gene, direction, depth)
        runs = ranks.run_of_cell[gene[:, None, None], self.units]
        self.whole = direction * ranks.lead[gene]
        self.lost = direction[:, None, None] * _running(ranks.leads[np.arange(2)[:, None], runs])
        # For each of the group's dropped cells, how many of the reference's it loses to, and does not beat.
        # Both fall along its ladder; `reach` gives where they fall below a number of the reference's.
        width, rows = runs.shape[2], np.arange(len(gene))[:, None]
        span = 2 * len(ranks.runs.owner) + 2
        height = direction.astype(int)[:, None, None] * runs
        reference = np.where(np.arange(width) < self.depths[0], -height[:, 0], span // 2) + rows * span
        group = np.where(np.arange(width) < self.depths[1], height[:, 1], span // 2) + rows * span
        self.beaten, self.reach = [], []
        for side in "left", "right":
            self.beaten.append(
                _running(reference.ravel().searchsorted(2 * rows * span - group, side) - rows * width)
            )
            reach = group.ravel().searchsorted(2 * rows * span - reference, side) - rows * width
            self.reach.append(np.pad(reach, ((0, 0), (1, 0)), constant_values=width))

    def _lead_share(self, problem: np.ndarray, dropped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lead over n₀n₁, which no further drop lowers, and the sizes left."""
        of_reference, of_group = dropped
        # Pairs of two dropped cells are taken away twice.
        among_dropped = of_reference * of_group / 2
        for beaten, reach in zip(self.beaten, self.reach, strict=True):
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

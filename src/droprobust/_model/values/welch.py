"""Welch's t-test, from each group's sums.

With a = variance / m for each group, t = (mean₁ − mean₀) / √(a₀ + a₁), on (a₀ + a₁)² / Σ a² / (m − 1) degrees
of freedom. m is the group's size; scanpy's ``t-test_overestim_var`` gives the reference the group's.
"""

from typing import NamedTuple

import numpy as np

from droprobust._model.significance import normal_scores
from droprobust._model.values.sums import Sums

# Two groups that are each constant have an infinite t, which nothing downstream could rank.
LARGEST = 1e12
STEP = 1e-5


class Welch(NamedTuple):
    """The test of a batch of problems."""

    sums: Sums
    overestimates: bool

    @property
    def _sizes(self) -> np.ndarray:
        return self.sums.n[:, [1, 1]] if self.overestimates else self.sums.n

    @property
    def _shares(self) -> np.ndarray:
        return self.sums.variance / self._sizes

    @property
    def stat(self) -> np.ndarray:
        return np.nan_to_num(np.diff(self.sums.mean)[:, 0] / np.sqrt(self._shares.sum(axis=1))).clip(
            -LARGEST, LARGEST
        )

    @property
    def df(self) -> np.ndarray:
        shares = self._shares
        return np.nan_to_num(shares.sum(axis=1) ** 2 / (shares**2 / (self._sizes - 1)).sum(axis=1), nan=1)

    def polynomial(self, *, of_evidence: bool) -> np.ndarray:
        """Return 3 × problems × 2: a cell d above its group's mean moves t, or z, by c₀ + c₁·d + c₂·d²."""
        stat, df, shares, sizes, n = self.stat, self.df, self._shares, self._sizes, self.sums.n
        in_stat, in_df = np.ones(len(stat)), np.zeros(len(stat))
        if of_evidence:
            step = STEP * np.maximum(np.abs(stat), 1)
            in_stat = (normal_scores(stat + step, df) - normal_scores(stat - step, df)) / (2 * step)
            in_df = (normal_scores(stat, df * (1 + STEP)) - normal_scores(stat, df * (1 - STEP))) / (
                2 * STEP * df
            )
        stat, df, in_stat, in_df, total = (
            values[:, None] for values in (stat, df, in_stat, in_df, shares.sum(axis=1))
        )
        in_shares = -in_stat * stat / (2 * total) + in_df * 2 * df / total * (
            1 - df * shares / total / (sizes - 1)
        )
        in_sizes = in_df * (df * shares / total / (sizes - 1)) ** 2 - in_shares * shares / sizes
        if self.overestimates:
            in_sizes = in_sizes.sum(axis=1, keepdims=True) * [0, 1]
        in_squares = in_shares / sizes / (n - 1)
        terms = in_sizes - in_squares * self.sums.variance, in_stat * [-1, 1] / n / np.sqrt(total), in_squares
        return np.nan_to_num(np.stack(terms), posinf=0, neginf=0)

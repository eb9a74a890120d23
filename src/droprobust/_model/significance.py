"""From signed statistics to p-values, Benjamini-Hochberg and the cutoff that it implies."""

from typing import NamedTuple

import numpy as np
from scipy import special


def adjust(pval: np.ndarray) -> np.ndarray:
    """Apply Benjamini-Hochberg to the p-values that are not NaN."""
    # scipy.stats has this, and takes longer to import than a small fit takes to run.
    order = np.argsort(pval)[: np.isfinite(pval).sum()]
    scaled = pval[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.full(len(pval), np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted


class Threshold(NamedTuple):
    """The false discovery rate, and the null distribution: t, or normal where ``df`` is infinite."""

    fdr: float
    df: float

    def pvalues(self, stat: np.ndarray) -> np.ndarray:
        tail = -np.abs(stat)
        return 2 * (special.ndtr(tail) if np.isinf(self.df) else special.stdtr(self.df, tail))

    def cutoff(self, n_significant: np.ndarray | int, n_genes: int) -> np.ndarray:
        """Return the size of statistic that is just significant when so many genes are."""
        tail = self.fdr * np.maximum(n_significant, 1) / n_genes / 2
        return -(special.ndtri(tail) if np.isinf(self.df) else special.stdtrit(self.df, tail))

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

    def log_pvalues(self, stat: np.ndarray) -> np.ndarray:
        df = self.df
        if np.isinf(df):
            return np.log(2) + special.log_ndtr(-np.abs(stat))
        pval = self.pvalues(stat)
        underflows = pval < np.finfo(float).tiny
        logs, ratio = np.log(np.where(underflows, 1, pval)), stat[underflows] ** 2 / df
        # The leading term of the t distribution's tail, off by about 1 / stat² in the log.
        logs[underflows] = (
            (np.log1p(1 / ratio) - df * np.log1p(ratio)) / 2 - np.log(df / 2) - special.betaln(df / 2, 0.5)
        )
        return logs

    def significant(self, stat: np.ndarray) -> np.ndarray:
        return adjust(self.pvalues(stat)) <= self.fdr

    def cutoff(self, n_significant: np.ndarray | int, n_genes: int) -> np.ndarray:
        """Return the size of statistic that is just significant when so many genes are."""
        tail = self.fdr * np.maximum(n_significant, 1) / n_genes / 2
        return -(special.ndtri(tail) if np.isinf(self.df) else special.stdtrit(self.df, tail))

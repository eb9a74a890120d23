"""From signed statistics to p-values, their adjustment, and the cutoff that it implies."""

from typing import NamedTuple

import numpy as np
from scipy import special


def adjust(pval: np.ndarray) -> np.ndarray:
    """Apply Benjamini-Hochberg to the p-values that are not NaN."""
    # SciPy has this, but to import its statistics takes twice as long as a usual fit.
    adjusted, known = np.full(len(pval), np.nan), np.flatnonzero(np.isfinite(pval))
    falling = known[np.argsort(-pval[known])]
    scaled = pval[falling] * (len(known) / np.arange(len(known), 0, -1))
    adjusted[falling] = np.minimum.accumulate(scaled).clip(max=1)
    return adjusted


def n_passing(sizes: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Count each row's significant statistics, given the cutoff at each rank. It needs no p-values."""
    # Most genes pass no cutoff in any row, and need no sorting. One stays, lest none be left.
    in_play = sizes.max(axis=0, initial=-np.inf) >= cutoffs[-1]
    in_play[0] = True
    passing = np.sort(sizes.compress(in_play, axis=1), axis=1)[:, ::-1] >= cutoffs[: in_play.sum()]
    return np.where(passing.any(axis=1), passing.shape[1] - passing[:, ::-1].argmax(axis=1), 0)


def pvalues_at(stat: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    return 2 * special.stdtr(df, -np.abs(stat))


def log_t_pvalues(stat: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """Return the log of the two-sided p-value, also where that underflows."""
    pval = pvalues_at(stat, df)
    underflows = pval < np.finfo(float).tiny
    df = np.broadcast_to(df, stat.shape)[underflows]
    logs, ratio = np.log(np.where(underflows, 1, pval)), stat[underflows] ** 2 / df
    # The leading term of the t distribution's tail, off by about 1 / stat² in the log.
    logs[underflows] = (
        (np.log1p(1 / ratio) - df * np.log1p(ratio)) / 2 - np.log(df / 2) - special.betaln(df / 2, 0.5)
    )
    return logs


def normal_scores(stat: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the z that has the sign and the p-value of each t."""
    return np.sign(stat) * np.abs(special.ndtri_exp(log_t_pvalues(stat, df) - np.log(2)))


class Threshold(NamedTuple):
    """The level of significance, and the null distribution: t, or normal where ``df`` is infinite."""

    fdr: float
    df: float
    # The p-values of genes that count in the adjustment but are never refitted, such as empty ones for
    # scanpy.
    held: np.ndarray = np.zeros(0)
    bonferroni: bool = False
    n_tests: int = 0  # that Bonferroni's correction is for, if not just these genes and the held

    def pvalues(self, stat: np.ndarray) -> np.ndarray:
        return 2 * special.ndtr(-np.abs(stat)) if np.isinf(self.df) else pvalues_at(stat, self.df)

    def log_pvalues(self, stat: np.ndarray) -> np.ndarray:
        return (
            np.log(2) + special.log_ndtr(-np.abs(stat)) if np.isinf(self.df) else log_t_pvalues(stat, self.df)
        )

    def size_at(self, pval: np.ndarray) -> np.ndarray:
        """Return the size of statistic that has each p-value."""
        return -(special.ndtri(pval / 2) if np.isinf(self.df) else special.stdtrit(self.df, pval / 2))

    def adjusted(self, stat: np.ndarray) -> np.ndarray:
        """Return the adjusted p-values of the statistics, followed by those of the held genes."""
        pval = np.append(self.pvalues(stat), self.held)
        n_tests = self.n_tests or np.isfinite(pval).sum()
        return np.minimum(pval * n_tests, 1) if self.bonferroni else adjust(pval)

    def significant(self, stat: np.ndarray) -> np.ndarray:
        return self.adjusted(stat)[: len(stat)] <= self.fdr

    def cutoff(self, n_significant: np.ndarray | int, n_genes: int) -> np.ndarray:
        """Return the size of statistic that is just significant when so many are, the held included."""
        rank = np.ones_like(n_significant) if self.bonferroni else np.maximum(n_significant, 1)
        return self.size_at(self.fdr * rank / (self.n_tests or n_genes + len(self.held)))

    def cutoff_of(self, stat: np.ndarray) -> float:
        return float(self.cutoff(int((self.adjusted(stat) <= self.fdr).sum()), len(stat)))

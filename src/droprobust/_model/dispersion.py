"""Each gene's own dispersion: maximum likelihood with the Cox-Reid adjustment."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from droprobust._model.block import Block

SMALLEST, LARGEST = 1e-8, 1e8
TOLERANCE = 1e-6
MAX_STEPS = 100


class GeneEstimates(NamedTuple):
    """What the counts say of each gene before any is compared with another."""

    beta: np.ndarray
    mean: np.ndarray
    dispersion: np.ndarray


def estimate_genes(block: Block, sizes: np.ndarray, constant: np.ndarray, *, with_dispersion: bool) -> GeneEstimates:
    """Fit at the moment estimate of the dispersion, then maximise over it with the means held.

    ``constant`` holds the coefficients whose linear predictor is 1 in every row.
    """
    counts, gene = block.counts, np.arange(len(block))
    average = counts.mean(axis=1)
    variance = (np.einsum("gn,gn->g", counts, counts) - len(sizes) * average**2) / (len(sizes) - 1)
    moment = np.maximum((variance - average / sizes.mean()) / average**2, 0)
    flat = np.log(average / sizes.mean())[:, None, None] * np.stack([constant, constant])
    block.genes = block.genes._replace(dispersion=moment, beta=flat)
    fit = block.refit_all()
    beta = np.where(fit.converged[:, None, None], fit.beta, flat)

    smallest = np.full(len(block), SMALLEST)
    mean_part, total = block.dispersion_slope(gene, smallest, beta)
    mean = total / len(sizes)
    if not with_dispersion:
        return GeneEstimates(beta, mean, np.full(len(block), np.nan))
    table = CountTable.of(counts)

    def rescaled(slope: np.ndarray, genes: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        # So scaled, the slope is close to a straight line in the dispersion.
        return (slope + table.gamma_slope(genes, dispersion)) * (1 + dispersion * mean[genes]) ** 2 / dispersion

    def slope(genes: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return rescaled(block.dispersion_slope(genes, dispersion, beta[genes])[0], genes, dispersion)

    guess = np.clip(moment, 0.05, 20)
    return GeneEstimates(beta, mean, _find_roots(slope, rescaled(mean_part, gene, smallest), guess))


class CountTable(NamedTuple):
    """Each gene's distinct non-zero counts, since gamma functions are too slow to take of them all."""

    gene: np.ndarray
    value: np.ndarray
    times: np.ndarray
    n_genes: int

    @classmethod
    def of(cls, counts: np.ndarray) -> "CountTable":
        distinct = [np.unique(row[row > 0], return_counts=True) for row in counts]
        values, times = (np.concatenate(part) for part in zip(*distinct, strict=True))
        gene = np.repeat(np.arange(len(counts)), [len(value) for value, _ in distinct])
        return cls(gene, values, times, len(counts))

    def gamma_slope(self, genes: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """Differentiate Σ log Γ(y + r) − log Γ(r) − y log r in log α, where r = 1/α."""
        shapes = np.zeros(self.n_genes)
        shapes[genes] = 1 / dispersion
        wanted = shapes[self.gene] > 0
        gene, y = self.gene[wanted], self.value[wanted]
        r = shapes[gene]
        # For large r the digammas cancel, so their asymptotic series is subtracted term by term.
        series = np.log1p(y / r) + y / (2 * r * (r + y)) + (r**-2 - (r + y) ** -2) / 12 - (r**-4 - (r + y) ** -4) / 120
        difference = np.where(r > 100, series, digamma(y + r) - digamma(r))
        return np.bincount(gene, self.times[wanted] * (y - r * difference), self.n_genes)[genes]


def _find_roots(
    slope: Callable[[np.ndarray, np.ndarray], np.ndarray], slope_at_smallest: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """Find where each slope falls through zero, by secants kept inside a bracket; 0 if it starts below."""
    root = np.where(slope_at_smallest > 0, guess, 0.0)
    low, high = np.full(len(root), SMALLEST), np.full(len(root), np.inf)
    previous, previous_slope = low.copy(), slope_at_smallest.copy()
    active = np.flatnonzero(root)
    for step in range(MAX_STEPS):
        if not len(active):
            break
        here = root[active]
        value = slope(active, here)
        low[active] = below = np.where(value > 0, here, low[active])
        high[active] = above = np.where(value > 0, high[active], here)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = here - value * (here - previous[active]) / (value - previous_slope[active])
        fallback = np.where(np.isinf(above), 4 * here, np.maximum(np.sqrt(below * above), above / 8))
        trusted = (secant >= below) & (secant <= np.minimum(above, 16 * here)) & (step < MAX_STEPS // 4)
        root[active] = np.minimum(np.where(trusted, secant, fallback), LARGEST)
        previous[active], previous_slope[active] = here, value
        active = active[np.abs(root[active] - here) > TOLERANCE * here]
    return root

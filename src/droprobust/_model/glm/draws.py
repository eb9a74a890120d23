"""Negative binomial counts, drawn quickly where most are zero."""

import numpy as np
from scipy import sparse

# Above this mean, stepping up through the probabilities is slower than NumPy's generators.
SMALL_MEAN = 2.0


def draw_counts(mean: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """Draw genes × cells, given each gene's dispersion."""
    alpha = np.maximum(dispersion, 1e-8)
    uniform = rng.random(mean.shape)
    # The chance of a count is below the mean, so most entries are settled without working it out.
    at = np.flatnonzero((uniform < mean) | (mean > SMALL_MEAN))
    mean, beyond, alpha = mean.take(at), 1 - uniform.take(at), alpha[at // mean.shape[1]]
    counts, large = np.zeros(len(at)), mean > SMALL_MEAN
    counts[large] = rng.poisson(rng.gamma(1 / alpha[large], alpha[large] * mean[large]))

    active = np.flatnonzero(~large)
    mean, beyond, alpha = mean[active], beyond[active], alpha[active]
    chance, ratio, count = np.exp(-np.log1p(alpha * mean) / alpha), mean / (1 + alpha * mean), 0
    while len(active):
        beyond = beyond - chance
        more = (beyond > 0) & (chance > 0)
        active, beyond, alpha, ratio = active[more], beyond[more], alpha[more], ratio[more]
        chance = chance[more] * ratio * (1 + alpha * count) / (count + 1)
        count += 1
        counts[active] = count
    at, counts = at[counts > 0], counts[counts > 0]
    n_genes, n_cells = uniform.shape
    return sparse.csr_array(
        (counts, at % n_cells, np.searchsorted(at, n_cells * np.arange(n_genes + 1))), uniform.shape
    )

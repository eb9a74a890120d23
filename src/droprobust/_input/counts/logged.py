"""Tell logged values from counts, by a few cells."""

import math

import numpy as np
from scipy import sparse

# No log of a count or of a normalised value is larger.
LARGEST_LOG = 25
LOG_BASES = (math.e, 2, 10)


def unlogged(values: sparse.csr_array, base: float = math.e) -> sparse.csr_array:
    return (values * np.log(base)).expm1()


def looks_logged(values: sparse.csr_array) -> bool:
    """Judge cells × genes that are not all whole numbers."""
    if not values.nnz or not (values.data > 0).all() or values.data.max() > LARGEST_LOG:
        return False
    undone = (unlogged(values, base) for base in LOG_BASES)
    return any(have_one_total(own) or _are_scaled_counts(own) for own in undone) or _vary_too_little(values)


def have_one_total(values: sparse.csr_array) -> bool:
    totals = values.sum(axis=1)
    totals = totals[totals > 0]
    return len(totals) > 2 and bool(np.ptp(totals) < 1e-3 * totals.max())


def _are_scaled_counts(values: sparse.csr_array) -> bool:
    """Whether each cell's few smallest distinct values are whole multiples of its smallest."""
    lowest = (np.unique(row)[:4] for row in np.split(values.data, values.indptr[1:-1]))
    multiples = np.concatenate([own[1:] / own[:1] for own in lowest])
    multiples = multiples[(multiples > 1.5) & (multiples < 100)]
    return len(multiples) >= 10 and bool(np.mean(np.abs(multiples - multiples.round()) < 2e-3) > 0.9)


def _vary_too_little(values: sparse.csr_array) -> bool:
    """Whether the highest genes' variance is far below their mean, which that of counts never is."""
    mean = values.mean(axis=0)
    variance = values.power(2).mean(axis=0) - mean**2
    highest = np.argsort(mean)[-10:]
    return values.shape[0] >= 20 and bool(
        mean[highest].min() > 1 and np.median(variance[highest] / mean[highest]) < 0.4
    )

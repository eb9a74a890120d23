"""Wilcoxon's test, from each gene's runs of equal values.

The *lead* is U − n₀n₁/2: over all pairs of a cell from each group, half of those that the group's cell wins
less half of those that it loses. z = lead / √(n₀n₁(n + 1)/12 · T), where T is 1, or with the correction for
ties 1 − Σ(t³ − t)/(n³ − n) over the runs' sizes t. A continuity correction takes ½ off the lead's size.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from droprobust._blocks.tiles import by_value


class Ranks(NamedTuple):
    """The runs of a block of genes, ascending within each gene. A gene's zeros are one run."""

    side: np.ndarray  # of each cell: 0 in the reference, 1 in the group
    n: np.ndarray  # the cells of each side
    cells: np.ndarray  # by gene and value; those of the zeros are left out
    first: np.ndarray  # each gene's first run, and then the number of runs
    zero_run: np.ndarray
    edges: np.ndarray  # where each run starts among `cells`, and then their number
    value: np.ndarray  # of each run
    below: np.ndarray  # (runs + 1) × sides: the cells in all earlier runs, of earlier genes too
    lead: np.ndarray  # of each gene
    ties: np.ndarray  # its Σ(t³ − t)


def rank(values: sparse.csr_array, in_group: np.ndarray) -> Ranks:
    from droprobust._model.values import rank_loops

    ordered, side = by_value(values), in_group.astype(np.uint8)
    matrix, n = (ordered.data, ordered.indices, ordered.indptr), np.bincount(side, minlength=2)
    return Ranks(side, n, ordered.indices, *rank_loops.find_runs(matrix, side, n))


def continuous(lead: np.ndarray) -> np.ndarray:
    return np.sign(lead) * np.maximum(np.abs(lead) - 0.5, 0)


def spread(n: np.ndarray, ties: np.ndarray | None = None) -> np.ndarray:
    """Return the lead's standard deviation. ``n`` is 2 × problems."""
    total = n[0] + n[1]
    untied = 1.0 if ties is None else np.maximum(1 - ties / ((total * total - 1) * total), 0)
    return np.sqrt(n[0] * n[1] * (total + 1) / 12 * untied)

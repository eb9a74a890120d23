"""Sums over cells for ``moments.py``, and their derivatives, compiled by Numba."""

import numpy as np

from droprobust._model.glm.loops import vectorised


@vectorised
def add_cells(
    sums: np.ndarray,
    owner: np.ndarray,
    cells: np.ndarray,
    terms: np.ndarray,
    kind_of_cell: np.ndarray,
    panel_of_kind: np.ndarray,
    basis: np.ndarray,
    first_moment: int,
    n_moments: int,
    factor: np.ndarray,
) -> None:
    """Add to some moments of each owner the powers of its terms, times its factor and the cells' basis."""
    for at in range(len(cells)):
        if terms[at]:
            kind, own = kind_of_cell[cells[at]], owner[at]
            panel, term = panel_of_kind[kind], factor[own]
            for moment in range(first_moment, first_moment + n_moments):
                term *= terms[at]
                for node in range(basis.shape[1]):
                    sums[own, moment, panel, node] += term * basis[kind, node]


@vectorised
def pull_back(
    gradient: np.ndarray,
    gene: np.ndarray,
    counts: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
    kind_of_cell: np.ndarray,
    panel_of_kind: np.ndarray,
    basis: np.ndarray,
    of_weights: np.ndarray,
) -> np.ndarray:
    """Evaluate w·A(s) + y·B(s) + y²·C(s), given A for each kind. For most cells that is all."""
    (data, cells, pointers), last = counts, gradient.shape[1] - 1
    influence = np.empty((len(gene), len(weights)), np.float32)
    for problem in range(len(gene)):
        constant, into = of_weights[problem], influence[problem]
        for cell in range(len(weights)):
            into[cell] = weights[cell] * constant[np.uint32(kind_of_cell[cell])]
        for at in range(pointers[gene[problem]], pointers[gene[problem] + 1]):
            cell, count, linear = cells[at], data[at], 0.0
            kind, squared = kind_of_cell[cell], count * (last == 2)
            first, second = (
                gradient[problem, 1, panel_of_kind[kind]],
                gradient[problem, last, panel_of_kind[kind]],
            )
            for node in range(basis.shape[1]):
                linear += (first[node] + squared * second[node]) * basis[kind, node]
            into[cell] = weights[cell] * constant[kind] + count * linear
    return influence

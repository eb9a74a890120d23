"""How far a sum over nodes may be from the sum over cells that it stands for.

A panel's *surplus* is what its last two nodes add to the interpolant. That exceeds what any further node
would add, and the bounds below take it for every cell, with no cancelling between them.
"""

import numpy as np

from droprobust._model.glm.likelihood import Means, Rows
from droprobust._model.glm.statistics import Fit, observed_variance

# A problem whose bound is above this is solved on the cells.
MAX_ERROR = 1e-6


def _by_panel(surplus: np.ndarray, values: np.ndarray) -> np.ndarray:
    n_panels, _, n_nodes = surplus.shape
    return values[:, : n_panels * n_nodes].reshape(-1, n_panels, n_nodes)


def _tails(surplus: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return problems × panels: the error of interpolating a function, given its values at the nodes."""
    both = np.abs(surplus @ _by_panel(surplus, values).transpose(1, 2, 0))
    return (both[:, 0] + both[:, 1]).T


def _totals(surplus: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("gpn->gp", _by_panel(surplus, values))


def fit_errors(surplus: np.ndarray, fit: Fit) -> np.ndarray:
    """Bound the effect's error, in standard errors, and the relative error of its variance: 2 × problems.

    With h = μ / (1 + αμ), a cell's score is y − (1 + αy)·h, and its information (1 + αy)·(h − αh²).
    """
    alpha, variance = fit.rows.dispersion[:, None], observed_variance(fit)
    n_cells, counts, squares = (_totals(surplus, values) for values in fit.rows[:3])
    inflated, crossed = n_cells + alpha * counts, counts + alpha * squares
    pulled = fit.means.working * fit.pull
    of_effect = np.vecdot(inflated, _tails(surplus, pulled)) / np.sqrt(variance)
    of_variance = np.vecdot(inflated + 2 * crossed, _tails(surplus, pulled * fit.pull))
    of_variance += np.vecdot(inflated + alpha * (inflated + crossed), _tails(surplus, pulled * pulled))
    return np.stack([of_effect, of_variance / variance])


def dispersion_error(surplus: np.ndarray, rows: Rows, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Bound the relative error of the average mean, and of the sums that gave the fit and the dispersion."""
    n_cells, working = (
        _totals(surplus, rows.weights),
        Means.of(mean, np.maximum(rows.dispersion, dispersion)).working,
    )
    errors = (
        np.vecdot(n_cells, _tails(surplus, values)) / np.abs(np.vecdot(rows.weights, values))
        for values in (mean, working * working)
    )
    return sum(errors, np.zeros(len(mean)))

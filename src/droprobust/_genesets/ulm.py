"""decoupler's univariate linear model: the t-value of the slope of the genes' statistics on a set's weights.

A gene outside the set has weight 0. With r the correlation over n genes, t = r·√((n − 2) / (1 − r²)).
"""

import numpy as np
from scipy import sparse, special

from droprobust._genesets.ranked import Ranked
from droprobust._model.significance import log_t_pvalues

# Keeps a perfect correlation finite.
ROUNDING = 2.2e-16


class Ulm(Ranked):
    """A set's merit is its score."""

    def test(self, stat: np.ndarray, sets: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        weights = self.collection.weights if sets is None else self.collection.weights[sets]
        df, (correlation, _) = max(int(np.count_nonzero(stat)) - 2, 1), _correlate(weights, stat)
        score = correlation * np.sqrt(df / ((1 - correlation + ROUNDING) * (1 + correlation + ROUNDING)))
        return score, log_t_pvalues(score, df)

    def slopes(self, stat: np.ndarray, sets: np.ndarray) -> np.ndarray:
        weights, used = self.collection.weights[sets], stat != 0
        correlation, spread = (values[:, None] for values in _correlate(weights, stat))
        centred = _centred(stat)
        length = max(float(np.linalg.norm(centred)), ROUNDING)
        of_weights = (weights.toarray() - (weights @ used)[:, None] / max(used.sum(), 1)) * used / spread
        in_correlation = np.sqrt(max(used.sum() - 2, 1)) / np.maximum(1 - correlation**2, 1e-6) ** 1.5
        return in_correlation * (of_weights - correlation * centred / length) / length

    def merits_at(self, pval: float, sets: np.ndarray) -> np.ndarray:
        return np.full(len(sets), -special.stdtrit(max(self.collection.universe.sum() - 2, 1), pval / 2))


def _centred(stat: np.ndarray) -> np.ndarray:
    return np.where(stat != 0, stat - stat.sum() / max(np.count_nonzero(stat), 1), 0)


def _correlate(weights: sparse.csr_array, stat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each set's correlation with the statistics, and the length of its centred weights."""
    used, centred = (stat != 0).astype(float), _centred(stat)
    squares = (weights * weights) @ used - (weights @ used) ** 2 / max(used.sum(), 1)
    spread = np.sqrt(np.where(squares > 1e-12, squares, np.inf))
    return np.clip(weights @ centred / spread / max(float(np.linalg.norm(centred)), ROUNDING), -1, 1), spread

"""Which genes are targets, as the linear prediction has it."""

from dataclasses import dataclass

import numpy as np

from droprobust._genesets.enrichment import Collection
from droprobust._genesets.linear import Gates, Linear
from droprobust._model.significance import n_passing


@dataclass(frozen=True, kw_only=True)
class Targets:
    """The prediction, and the gene sets that contend on it."""

    contenders: np.ndarray
    field: Collection  # the contenders' genes
    order: np.ndarray
    n_top: int
    gates: Gates
    cutoffs: np.ndarray  # for each number of significant genes
    held_sizes: np.ndarray
    linear: Linear

    def cutoffs_at(self, values: np.ndarray) -> np.ndarray:
        """Find the cutoff anew for gate values, sets × genes × gates."""
        stat, gates = values[:, :, 0], self.gates
        band = (2 * gates.lfc_null / gates.se).astype(stat.dtype) if gates.lfc_null else 0
        sizes = np.hstack([np.maximum(stat, -stat - band), np.tile(self.held_sizes, (len(stat), 1))])
        return self.cutoffs[n_passing(sizes, self.cutoffs[1:])]

    def targets_at(self, values: np.ndarray) -> np.ndarray:
        return (values[:, :, 0] >= self.cutoffs_at(values)[:, None]) & (values[:, :, 1:] >= 0).all(axis=2)

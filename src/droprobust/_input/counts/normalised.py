"""Counts that are seen as log(1 + count / total × scale), without a copy of the matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from droprobust._blocks.local import BlockFunction, GeneBlocks, Result
from droprobust._model.arrays import with_data


@dataclass(frozen=True)
class Normalised:
    """Blocks of logged values."""

    counts: GeneBlocks
    totals: np.ndarray  # of each cell
    scale: float

    def map(
        self, function: BlockFunction[Result], genes: np.ndarray, size: int
    ) -> Iterator[tuple[slice, Result]]:
        return self.counts.map(partial(_on_values, function, self.totals, self.scale), genes, size)


def _on_values(
    function: BlockFunction[Result], totals: np.ndarray, scale: float, counts: sparse.csr_array, span: slice
) -> Result:
    # Dividing first makes equal shares equal to the last bit, so that they tie in a rank test.
    return function(with_data(counts, np.log1p(counts.data / totals[counts.indices] * scale)), span)

"""Find the raw counts that normalised values were made from, if the AnnData still has them."""

from functools import partial

import numpy as np
from scipy import sparse

from droprobust._blocks.local import BlockFunction, GeneBlocks, block_size
from droprobust._input.data import Source, match_names
from droprobust._model.fitted import RawCounts

# The counts, scaled and logged, must give the cells' sums of values to within this share.
TOLERANCE = 0.02


def counts_behind(
    source: Source, values: GeneBlocks, tested: np.ndarray, cells: np.ndarray, log_base: float
) -> RawCounts | None:
    """Return counts that have every tested gene, and give the values when each cell is scaled and logged."""
    for other in (other for other in source.others if other.holds_counts):
        columns = match_names(other.var_names, source.var_names)[tested]
        if (columns < 0).any():
            continue
        counts = other.scan(cells, np.isin(np.arange(len(other.var_names)), columns))
        if counts.faults or not counts.n_seen[columns].all():
            continue
        logged, unlogged = _by_cell(values, partial(_sum_values, np.log(log_base)), tested, len(cells))
        filled = (counts.totals > 0) & np.isfinite(unlogged) & (unlogged > 0)
        if not filled.any():
            continue
        scale = np.full(len(cells), np.max(unlogged[filled] / counts.totals[filled]))
        scale[filled] = unlogged[filled] / counts.totals[filled]
        again = _by_cell(counts.blocks, partial(_sum_logs, scale), np.sort(columns), len(cells))
        if np.abs(again - logged).sum() <= TOLERANCE * logged.sum():
            return RawCounts(counts.blocks, columns, scale)
    return None


def _by_cell(
    blocks: GeneBlocks, function: BlockFunction[np.ndarray], genes: np.ndarray, n_cells: int
) -> np.ndarray:
    return sum((piece for _, piece in blocks.map(function, genes, block_size(n_cells))), np.zeros(1))


def _sum_values(rate: float, values: sparse.csr_array, _span: slice) -> np.ndarray:
    logs = values.data * rate
    with np.errstate(over="ignore"):
        return np.stack(
            [np.bincount(values.indices, terms, values.shape[1]) for terms in (logs, np.expm1(logs))]
        )


def _sum_logs(scale: np.ndarray, counts: sparse.csr_array, _span: slice) -> np.ndarray:
    return np.bincount(counts.indices, np.log1p(counts.data * scale[counts.indices]), len(scale))

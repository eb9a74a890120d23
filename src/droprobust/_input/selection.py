"""Which cells and genes take part in a fit."""

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._input.arguments import Request
from droprobust._input.columns import mask
from droprobust._input.comparison import Comparison, compare
from droprobust._input.counts import Counts, count_matrix, scan_counts
from droprobust._input.raw_counts import read_counts
from droprobust._messages import warn


def choose_cells(
    adata: AnnData, obs: pd.DataFrame, request: Request
) -> tuple[np.ndarray, Comparison, Counts]:
    """Return the cells to fit; the comparison and the counts cover only those."""
    cells = np.flatnonzero(mask(obs, request.mask_obs, "mask_obs", "obs"))
    if not len(cells) or not adata.n_vars:
        raise ValueError("There are no cells or no genes to fit. Check `mask_obs`, and any filter before it.")
    comparison = compare(obs[request.groupby].iloc[cells], request.groupby, request.group, request.reference)
    cells, in_group = cells[comparison.compared], comparison.in_group[comparison.compared]
    counts = read_counts(adata, request.layer, cells, allow_fractional=request.allow_fractional)
    filled = counts.totals > 0
    if not filled.any():
        raise ValueError("The chosen cells have no counts at all. Check `layer` and `mask_obs`.")
    if not filled.all():
        warn(f"Left out {(~filled).sum():,} cells that have no counts.")
        cells, in_group = cells[filled], in_group[filled]
        del counts  # or both copies would be held at once
        counts = scan_counts(count_matrix(adata, request.layer), cells)
    return cells, comparison._replace(in_group=in_group), counts


def gene_status(counts: Counts, wanted: np.ndarray, min_cells: int, *, by_total: bool) -> np.ndarray:
    # Summed samples no longer tell how many cells a gene was seen in; its total count is the nearest thing.
    seen = counts.gene_totals if by_total else counts.n_seen
    reasons = [~wanted, counts.n_seen == 0, seen < min_cells]
    status = np.select(reasons, ["masked", "no_counts", "too_few_cells"], "ok").astype(object)
    if not (status == "ok").any():
        raise ValueError(
            f"No gene is left to test: none of the chosen is seen in {min_cells} cells. Lower `min_cells`, "
            "or widen `mask_var`."
        )
    return status

from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._genesets.contest import DIRECTIONS
from droprobust._io.stored import Stored
from droprobust._io.tables import tidy
from droprobust._model.block import Block
from droprobust._model.significance import adjust
from droprobust.get._gsea import gsea_cells


def gsea_genes_df(
    adata: AnnData, direction: str, k: int, *, drop_by: str | None = None, key: str = "dr"
) -> pd.DataFrame:
    """Return each gene's result, predicted and refitted, without the cells that displace the top gene sets.

    Parameters
    ----------
    adata
        An AnnData audited by :func:`droprobust.tl.gsea_robustness`, and as it was fitted.
    direction
        ``"up"`` or ``"down"``.
    k
        One of the budgets that were searched.
    drop_by
        Give the results for this column's levels and not for cells.
    key
        The analysis.

    Returns
    -------
    A table indexed by tested gene. Each column comes as it was fitted, with the suffix ``_predicted`` for
    the linear prediction, and with ``_after`` for the refit.

    ``log2fc``, ``stat``
        The effect and its statistic.
    ``target``
        The gene counts toward enrichment in this direction, with Benjamini-Hochberg redone.
    ``rank``
        From 1: the targets and then the rest, each by their statistic in this direction.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.pbmc68k()
    >>> groups = {"group": "CD14+ Monocyte", "reference": "Dendritic"}
    >>> dr.tl.de_fit(adata, "bulk_labels", **groups, size_factors="n_counts")
    >>> dr.tl.gsea_robustness(adata, dr.datasets.go_bp(), directions="up", k=1)
    >>> genes = dr.get.gsea_genes_df(adata, "up", 1)
    >>> bool(genes["stat_predicted"].corr(genes["stat_after"]) > 0.99)
    True
    """
    stored = Stored.read(adata, key)
    entry = stored.results("gsea", drop_by)
    cells = gsea_cells(adata, direction, k, drop_by=drop_by, as_positions=True, key=key)
    analysis = stored.reopen(entry.get("unit_of_cell"))
    keep = np.ones(analysis.n_units, bool)
    keep[analysis.unit_of_cell[np.isin(stored.cells, cells)]] = False
    predicted, refitted = analysis.gather(partial(_predict_and_refit, keep=keep), label="Refitting")
    genes, sign = stored.de.iloc[stored.tested], DIRECTIONS[direction]
    columns: dict[str, np.ndarray] = {}
    results = {"": genes[["log2fc", "stat"]].to_numpy(), "_predicted": predicted, "_after": refitted}
    for suffix, values in results.items():
        log2fc, stat = values.T
        significant = adjust(stored.threshold.pvalues(stat)) <= stored.threshold.fdr
        target = significant & (sign * stat > 0) & (sign * log2fc >= entry["params"]["min_lfc"])
        rank = np.lexsort((-sign * log2fc, -sign * stat, ~target)).argsort() + 1
        own = {"log2fc": log2fc, "stat": stat, "target": target, "rank": rank}
        columns |= {name + suffix: column for name, column in own.items()}
    return tidy(pd.DataFrame(columns, genes.index.rename("gene")))


def _predict_and_refit(block: Block, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays of genes × (log2fc, stat)."""
    base, fit = block.refit_all(), block.refit_all(keep)
    arguments = np.arange(len(block)), block.everything, np.zeros(len(block), int), base.beta
    null = np.sign(base.log2fc) * block.lfc_null
    log2fc = base.log2fc - block.influence(*arguments, False)[:, ~keep].sum(axis=1)
    stat = base.one_sided(null) - block.influence(*arguments, True, null)[:, ~keep].sum(axis=1)
    predicted = np.column_stack([log2fc, np.where(stat * null < 0, 0, stat)])
    return predicted, np.where(fit.converged[:, None], np.column_stack([fit.log2fc, fit.stat]), np.nan)

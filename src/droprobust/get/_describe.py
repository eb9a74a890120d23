from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._genesets.enrichment import log_pvalues
from droprobust._io.columns import annotations, as_floats, as_labels, column, is_numeric, positions
from droprobust._io.parameters import names
from droprobust._io.stored import Stored
from droprobust._model.significance import adjust


def describe_cells(
    adata: AnnData, cells: Any, *, columns: str | Iterable[str] | None = None, key: str = "dr"
) -> pd.DataFrame:
    """Compare a set of cells with the fit's other cells, to see if they share a donor or a high count.

    Parameters
    ----------
    adata
        An AnnData fitted by :func:`droprobust.tl.de_fit`.
    cells
        Names, positions or a mask, as from :func:`cells_to_drop` or :func:`gsea_cells`.
    columns
        ``obs`` columns. By default all, but for identifiers and droprobust's own.
    key
        The analysis.

    Returns
    -------
    A row for each numeric ``column``, and for each ``level`` of the others that the cells have, most striking
    first. ``in_set`` and ``in_rest`` are medians, or the shares at that level; ``n_cells`` counts the set's
    cells in the row. ``pval`` is from a Mann-Whitney test, or a hypergeometric test of excess. The cells were
    chosen for their influence, so read p-values as a ranking and not as evidence.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(300, 200)
    >>> dr.tl.de_fit(adata, "condition")
    >>> table = dr.get.describe_cells(adata, adata.obs["planted"], columns="condition")
    >>> table[["level", "in_set"]].to_numpy().tolist()
    [['treated', 1.0]]
    """
    from scipy.stats import mannwhitneyu

    stored = Stored.read(adata, key)
    stored.require_same_cells()
    chosen = positions(adata.obs_names, cells, "obs")
    inside = np.isin(stored.cells, chosen)
    if inside.sum() < len(chosen) or inside.all() or not inside.any():
        raise ValueError(f"`cells` must be some, and not all, of the cells in the fit under the key {key!r}.")
    obs = annotations(adata, "obs").iloc[stored.cells]
    if columns is None:
        columns = [name for name, values in obs.items() if _is_descriptive(name, values)]
    rows: list[tuple[Any, ...]] = []
    for name in names("columns", columns):
        values = column(obs, name)
        if is_numeric(values):
            numbers = as_floats(values)
            own, rest = (numbers[side & np.isfinite(numbers)] for side in (inside, ~inside))
            if len(own) and len(rest):
                constant = np.ptp(np.append(own, rest)) == 0
                pvalue = 1.0 if constant else mannwhitneyu(own, rest).pvalue
                rows.append((name, "", len(own), np.median(own), np.median(rest), pvalue))
            continue
        labels = as_labels(values)
        own, rest = (
            np.bincount(labels.codes[side] + 1, minlength=len(labels.categories) + 1)[1:]
            for side in (inside, ~inside)
        )
        pval = np.exp(log_pvalues(own, own + rest, np.array(inside.sum()), len(obs)))
        rows += [
            (
                name,
                labels.categories[at],
                own[at],
                own[at] / inside.sum(),
                rest[at] / (~inside).sum(),
                pval[at],
            )
            for at in np.flatnonzero(own)
        ]
    table = pd.DataFrame(rows, columns=["column", "level", "n_cells", "in_set", "in_rest", "pval"])
    return table.assign(padj=adjust(table["pval"].to_numpy(float))).sort_values(
        "pval", kind="stable", ignore_index=True
    )


def _is_descriptive(name: object, values: pd.Series) -> bool:
    if not isinstance(name, str) or name.endswith("_n_flips"):
        return False
    return is_numeric(values) or (
        all(map(pd.api.types.is_scalar, values)) and values.nunique() <= len(values) / 2
    )

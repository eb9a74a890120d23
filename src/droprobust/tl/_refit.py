from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._input import parameters
from droprobust._input.columns import positions
from droprobust._input.held_design import CONFOUNDED
from droprobust._input.request import prepare
from droprobust._model.drops import Drops
from droprobust._model.values.block import VALUE_TESTS
from droprobust._store.stored import Stored
from droprobust.get._tables import tidy
from droprobust.tl._fitting import fit_prepared


def refit(
    adata: AnnData, drop: Any, *, genes: Any = None, reestimate: bool = False, key: str = "dr"
) -> pd.DataFrame:
    """Fit again without some cells, and redo Benjamini-Hochberg. The AnnData is not changed.

    Parameters
    ----------
    adata
        An AnnData fitted by :func:`de_fit`.
    drop
        The cells to leave out: names, positions or a mask. For a donor, pass
        ``adata.obs["donor"] == name``.
    genes
        The rows to return. All tested genes are refitted regardless, since ``padj`` depends on them.
    reestimate
        Also estimate dispersions and place the pseudocells anew, as a fresh :func:`de_fit` of the remaining
        cells and the same genes would. Otherwise they are held, as in verification. A formula is never
        evaluated again: its columns, pseudocells and contrast are kept. scanpy's tests have nothing to
        estimate anew, and PyDESeq2's dispersions are always held.
    key
        The analysis.

    Returns
    -------
    A table like :func:`droprobust.get.de_df`'s. As the cutoff moves with Benjamini-Hochberg, a gene
    that only just crossed the held cutoff may not have crossed this one.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(300, 200)
    >>> dr.tl.de_fit(adata, "condition")
    >>> after = dr.tl.refit(adata, adata.obs["planted"], genes=adata.var["planted"])
    >>> before = dr.get.de_df(adata).loc[after.index]
    >>> bool((after["log2fc"] < before["log2fc"]).all())
    True
    """
    stored = Stored.read(adata, key)
    parameters.flag("reestimate", reestimate)
    analysis = stored.reopen()
    rows = slice(None) if genes is None else positions(stored.de.index, genes, "var")
    keep = ~np.isin(stored.cells, positions(adata.obs_names, drop, "obs"))
    in_group = stored.cell_in_group
    for side, label in (in_group, stored.params["group"]), (~in_group, stored.params["reference"]):
        if not keep[side].any():
            raise ValueError(
                f"Dropping these cells would empty the group {label!r}. Keep at least one of its cells."
            )
    if reestimate and stored.fit.reestimates:
        del analysis  # it has checked the input, and holds counts that are about to be read again
        prepared = prepare(adata, stored.request_again(keep))
        status = np.array(stored.de["status"], object)
        status = np.where(status == "ok", prepared.reading.status, status)
        prepared = prepared._replace(reading=prepared.reading._replace(status=status))
        return tidy(fit_prepared(prepared)[0].iloc[rows])
    fit = analysis.refit(Drops.of_sets([np.flatnonzero(~keep)]), "Refitting")
    if not fit.estimable.all():
        too_few = (
            min(keep[in_group].sum(), keep[~in_group].sum()) < 2 and stored.params["test"] in VALUE_TESTS
        )
        raise ValueError("This test needs two cells in each group. Drop fewer." if too_few else CONFOUNDED)
    return tidy(stored.table_of(fit).iloc[rows])

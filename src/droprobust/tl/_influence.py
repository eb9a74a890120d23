from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._model.interface import Block
from droprobust._store import slots
from droprobust._store.influence_matrices import Placement, as_frames, as_layers, write_store
from droprobust._store.stored import Stored


def influence(
    adata: AnnData,
    *,
    genes: Any = None,
    store: str | PathLike[str] | None = None,
    key: str = "dr",
    copy: bool = False,
) -> AnnData | None:
    """Differentiate each gene's ``log2fc`` and ``stat`` in each cell's weight.

    Dropping a cell moves a value by about minus its entry. The derivative includes the cell's effect on
    the size factors, with dispersions held. No other step needs these matrices.

    Parameters
    ----------
    adata
        An AnnData fitted by :func:`de_fit`.
    genes
        Names, positions or a mask of tested genes. Their influences go to ``obsm`` and not to ``layers``.
    store
        The path of a new Zarr store, to take the matrices in place of the AnnData, a block at a time.
        It gets the arrays ``influence_lfc`` and ``influence_stat`` (cells × genes), ``obs_names`` and
        ``var_names``.
    key
        The analysis.
    copy
        Return a copy and leave ``adata`` alone.

    Returns
    -------
    None, or the copy. ``layers["dr_influence_lfc"]`` and ``layers["dr_influence_stat"]`` are float32 and 0
    outside the fit; they are sparse if the fit covers half of the cells or fewer. With ``genes``,
    DataFrames of the same names in ``obsm`` replace them.

    Raises
    ------
    MemoryError
        Before any work, if the matrices would take over 80% of the free memory.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(300, 200)
    >>> dr.tl.de_fit(adata, "condition")
    >>> dr.tl.influence(adata)
    >>> adata.layers["dr_influence_lfc"].shape
    (300, 200)
    """
    stored = Stored.read(adata, key)
    slots.check_target(adata, copy=copy)
    asked = stored.among_tested(genes)
    chosen = np.sort(asked)
    analysis = stored.reopen(genes=chosen)
    blocks = analysis.map(Block.influences, chosen, "Differentiating")
    names = adata.var_names if genes is None else adata.var_names[stored.tested[asked]]
    placement = Placement(
        adata.obs_names, names, stored.cells, stored.tested if genes is None else asked.argsort()
    )
    if store is not None:
        write_store(store, placement, blocks)
        return slots.commit(adata, {}, copy=copy)
    matrices: list[Any] | list[pd.DataFrame] = (as_layers if genes is None else as_frames)(placement, blocks)
    attribute = "layers" if genes is None else "obsm"
    writes = {
        (attribute, f"{key}_{name}"): matrix for name, matrix in zip(slots.INFLUENCES, matrices, strict=True)
    }
    return slots.commit(adata, writes, slots.influence_slots(key), copy=copy)

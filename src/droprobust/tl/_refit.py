from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._io import parameters
from droprobust._io.arguments import Request
from droprobust._io.columns import positions
from droprobust._io.de_table import de_table
from droprobust._io.request import prepare
from droprobust._io.sizes import recall_function
from droprobust._io.stored import Stored
from droprobust._io.tables import tidy
from droprobust.tl._de_fit import fit_prepared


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
        Also estimate dispersions and place the pseudocells anew, as a fresh :func:`de_fit` of the
        remaining cells and the same genes would. Otherwise they are held, as in verification.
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
    rows = slice(None) if genes is None else positions(adata.var_names, genes, "var")
    keep = ~np.isin(stored.cells, positions(adata.obs_names, drop, "obs"))
    in_group = stored.study.cell_in_group
    for side, label in (in_group, stored.params["group"]), (~in_group, stored.params["reference"]):
        if not keep[side].any():
            raise ValueError(
                f"Dropping these cells would empty the group {label!r}. Keep at least one of its cells."
            )
    status = np.array(stored.de["status"], object)
    if reestimate:
        del analysis  # it has checked the input, and holds counts that are about to be read again
        prepared = prepare(adata, _request_again(stored, keep))
        prepared = prepared._replace(status=np.where(status == "ok", prepared.status, status))
        return tidy(fit_prepared(adata.var_names, prepared)[0].iloc[rows])
    fit = analysis.refit(keep, "Refitting")
    if not fit.estimable.all():
        raise ValueError(
            "Without these cells the effect is confounded with a covariate and cannot be estimated. Drop "
            "fewer."
        )
    return tidy(de_table(adata.var_names, status, fit, stored.dispersions, stored.threshold).iloc[rows])


def _request_again(stored: Stored, keep: np.ndarray) -> Request:
    params, model, adata = stored.params, stored.record["model"], stored.adata
    size_factors: Any = "normed_sum"
    if "size_function" in params:
        size_factors = recall_function(params["size_function"])
    elif "given_sizes" in model:
        size_factors = np.ones(adata.n_obs)
        size_factors[stored.cells] = model["given_sizes"]
    weights = {
        name: weight
        for name, weight in zip(model["coefficient_names"], model["contrast"], strict=True)
        if weight
    }
    required = ("groupby", "group", "pseudocount", "test", "fdr", "lfc_null", "allow_fractional", "bulk")
    optional = ("design", "pseudobulk", "layer", "covariates")
    same: dict[str, Any] = {name: params[name] for name in required} | {
        name: params.get(name) for name in optional
    }
    return Request(
        **same,
        reference=None if params["against_rest"] else params["reference"],
        contrast=weights if params["contrast"] == "given" else None,
        mask_obs=np.isin(np.arange(adata.n_obs), stored.cells[keep]),
        mask_var=(stored.de["status"] == "ok").to_numpy(),
        min_cells=0,
        size_factors=size_factors,
        dispersion=stored.de["dispersion"].to_numpy() if params["dispersion"] == "given" else None,
    )

"""Real counts, recovered from the data set that scanpy bundles."""

import warnings

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

_OBS = ["bulk_labels", "n_genes", "percent_mito", "n_counts", "S_score", "G2M_score", "phase", "louvain"]


def pbmc68k() -> AnnData:
    """Load raw counts for 700 blood cells and 765 variable genes.

    These are the cells of :func:`scanpy.datasets.pbmc68k_reduced`, a sample of 10x Genomics' 68,000
    peripheral blood mononuclear cells, with its normalisation undone.

    Returns
    -------
    Integer counts in a CSR matrix, with gene symbols as ``var_names``, cell types in ``obs["bulk_labels"]``
    and an embedding in ``obsm["X_umap"]``. ``obs["n_counts"]`` is each cell's total before genes were
    selected, so it makes a better size factor than the sum over these 765.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.pbmc68k()
    >>> adata.shape, int(adata.X.sum())
    ((700, 765), 486651)
    """
    # Scanpy's notices about its own imports and file format are nothing that the caller can act on.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import scanpy

        reduced = scanpy.datasets.pbmc68k_reduced()

    counts = sparse.csr_matrix(reduced.layers["counts"] if "counts" in reduced.layers else _recover(reduced))
    return AnnData(
        counts.astype(np.int32),
        obs=reduced.obs[_OBS].rename_axis(None),
        var=pd.DataFrame(index=reduced.var_names.rename(None)),
        obsm={"X_umap": reduced.obsm["X_umap" if "X_umap" in reduced.obsm else "umap"]},
    )


def _recover(reduced: AnnData) -> np.ndarray:
    """Invert log1p(10,000 · count / total), which is all that older versions of scanpy keep."""
    assert reduced.raw is not None
    logged = sparse.csr_matrix(reduced.raw.X).toarray().astype(np.float64)
    return np.rint(np.expm1(logged) * reduced.obs["n_counts"].to_numpy()[:, None] / 1e4)

"""Small simulated cases. They share shapes, since each new one compiles."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd

import droprobust as dr

TESTS = ["wald_sandwich", "wald_fisher", "wald_expected", "lr", "score", "ql_wald", "ql_f"]


def cells_case(n_cells=300, n_genes=40, seed=0, effect=0.5):
    """Cells of 6 paired donors, with two covariates. The first gene is off in controls."""
    rng = np.random.default_rng(seed)
    position = np.arange(n_cells)
    obs = pd.DataFrame(
        {
            "condition": pd.Categorical(np.where(position % 2, "treated", "control")),
            "donor": pd.Categorical([f"d{donor}" for donor in position // 2 % 6]),
            "batch": pd.Categorical(rng.choice(["a", "b", "c"], n_cells, p=[0.3, 0.5, 0.2])),
            "age": rng.normal(50, 10, n_cells),
        },
        index=[f"cell{index}" for index in position],
    )
    log_mean = (
        rng.uniform(-1, 2.5, n_genes)
        + rng.normal(0, 0.3, (n_cells, 1))
        + np.outer(position % 2 - 0.5, rng.normal(0, effect, n_genes))
        + np.outer(obs["age"] - 50, rng.normal(0, 0.01, n_genes))
        + rng.normal(0, 0.2, (6, n_genes))[obs["donor"].cat.codes]
    )
    shape = 1 / rng.uniform(0.1, 1, n_genes)
    counts = rng.poisson(rng.gamma(shape, np.exp(log_mean) / shape))
    counts[:, 0] = (position % 2) * rng.poisson(3, n_cells)
    return ad.AnnData(counts, obs, pd.DataFrame(index=[f"gene{index}" for index in range(n_genes)]))


def fitted(adata, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One group has only")
        dr.tl.de_fit(adata, "condition", **options)
    return adata


def drawn(mean, seed=0, **obs):
    """Counts with a dispersion of 0.25 around cells × genes of means."""
    rng = np.random.default_rng(seed)
    cells, genes = (
        [f"{noun}{index}" for index in range(n)] for noun, n in zip("cg", mean.shape, strict=True)
    )
    return ad.AnnData(
        rng.poisson(mean * rng.gamma(4, 0.25, mean.shape)),
        pd.DataFrame(obs, cells),
        pd.DataFrame(index=genes),
    )

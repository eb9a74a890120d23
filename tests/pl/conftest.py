"""Small audits to draw, with names that Matplotlib would misread."""

import warnings

import numpy as np
import pytest

import droprobust as dr


def audit(adata, gene_sets, **fit):
    dr.tl.de_fit(adata, "condition", group="$b^$", **fit)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Direction")
        for drop_by, k in (None, [1, 3, 6]), ("donor", 1):
            dr.tl.drop_robustness(adata, max_fraction=0.03, drop_by=drop_by)
            dr.tl.gsea_robustness(adata, gene_sets, k=k, n_top=4, drop_by=drop_by)
    return adata


@pytest.fixture(scope="package")
def counts():
    adata = dr.datasets.simulate(300, 200)
    # Between dollar signs, these are not even valid mathematics.
    adata.var_names = [f"_g${index}^$" for index in range(adata.n_vars)]
    adata.obs["condition"] = adata.obs["condition"].cat.rename_categories(["_a$^$", "$b^$"])
    adata.obs["donor"] = adata.obs["donor"].cat.rename_categories(lambda name: f"_${name}^$")
    adata.obsm["X_umap"] = np.random.default_rng(0).normal(size=(adata.n_obs, 2))
    return adata


@pytest.fixture(scope="package")
def gene_sets(counts):
    rng = np.random.default_rng(0)
    return {f"_set ${index}^$": rng.choice(counts.var_names, 40, replace=False) for index in range(30)}


@pytest.fixture(scope="package")
def undiagnosed(counts, gene_sets):
    return audit(counts.copy(), gene_sets)


@pytest.fixture(scope="package")
def adata(undiagnosed):
    return dr.tl.diagnose(undiagnosed, donor="donor", copy=True)


@pytest.fixture(scope="package")
def nothing_significant(counts, gene_sets):
    return audit(counts.copy(), gene_sets, fdr=1e-200)


@pytest.fixture(scope="package")
def predicted(adata):
    adata = adata.copy()
    for drop_by in None, "donor":
        dr.tl.drop_robustness(adata, max_fraction=0.03, drop_by=drop_by, verify=False)
    return adata


@pytest.fixture(scope="package")
def fragile_gene(adata):
    return dr.get.robustness_df(adata, "erase_significance").query("1 < n_verified < inf")["gene"].iloc[0]

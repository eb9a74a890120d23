"""Causes in real data for which there is evidence from outside."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from shared_data import shared

import droprobust as dr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Variable names are not unique")]


def read(name):
    adata = ad.read_h5ad(shared(f"data/{name}.h5ad"))
    adata.var_names = list(adata.var.get("symbol", adata.var_names))
    adata.var_names_make_unique()
    return adata


def logged(adata):
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def cells_marked_by(adata, marker):
    causes = dr.get.causes_df(adata)
    names = causes.index[causes["markers"].str.contains(marker)]
    return [cell for name in names for cell in dr.get.cause_cells(adata, name)]


def test_plasma_cells_red_cells_and_doublets_among_b_cells():
    adata = read("kang2018_bcells")
    is_singlet = adata.obs.pop("multiplets") == "singlet"
    dr.tl.audit(adata, "condition", donor="donor", test="ql_f", fdr=0.05)
    assert 3 <= len(cells_marked_by(adata, "MZB1")) < 15
    assert adata[cells_marked_by(adata, "HBA2"), "HBB"].X.toarray().min() > 0
    assert is_singlet[cells_marked_by(adata, "GIMAP7")].mean() < 0.4 < 0.85 < is_singlet.mean()


def test_neuronal_rna_among_microglia():
    adata = read("velmeshev2019_asd_microglia")
    dr.tl.audit(adata, "condition", donor="donor", test="ql_f", fdr=0.05)
    assert 100 < len(cells_marked_by(adata, "NRGN.*SNAP25")) < 300


def test_depth_makes_no_gene_of_the_b_cells():
    adata = logged(read("kang2018_bcells"))
    dr.tl.audit(adata, "condition", donor="donor", test="wilcoxon", fdr=0.05)
    assert "depth" not in set(dr.get.verdict_df(adata)["cause"])


def test_an_abundant_gene_that_varies_among_donors_is_not_confirmed_by_a_lucky_deal():
    adata = read("kang2018_bcells")
    adata = adata[adata.obs["condition"] == "ctrl"].copy()
    counts = pd.DataFrame({"gene": adata[:, "HLA-C"].X.toarray()[:, 0], "all": np.ravel(adata.X.sum(axis=1))})
    sums = counts.groupby(np.array(adata.obs["donor"])).sum()
    highest = (sums["gene"] / sums["all"]).nlargest(4).index
    adata.obs["deal"] = np.where(adata.obs["donor"].isin(highest), "high", "low")
    dr.tl.audit(logged(adata), "deal", donor="donor", test="wilcoxon", fdr=0.05)
    assert dr.get.verdict_df(adata).set_index("gene").loc["HLA-C", "pval_donors"] < 0.01
    assert not dr.get.shortlist(adata)["confirmed"].any()

"""Against glmGamPoi's output, PyDESeq2, and figures from an independent prototype."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from oracle import assert_sets_flip
from shared_data import CASES, load_case, shared

import droprobust as dr

KANG, MICROGLIA, ISLAM, COVID = CASES
# The references take the raw total as a covariate, and keep the spike-ins of the mouse data.
pytestmark = pytest.mark.filterwarnings(
    "ignore:One group has only",
    "ignore:Variable names are not unique",
    "ignore:The covariate .total.",
    "ignore:Features that are not genes",
)


@cache
def _fitted(name, **options):
    adata, arguments = load_case(name)
    dr.tl.de_fit(adata, **arguments | options)
    return adata


def fitted(name, **options):
    return _fitted(name, **options).copy()


def ok_genes(adata):
    return dr.get.de_df(adata).query("status == 'ok'")


def assert_like_glmgampoi(table, name):
    reference = pd.read_csv(shared(f"reference/{name}.glmgampoi.csv.gz"))
    assert table.index.tolist() == reference["gene"].tolist()
    assert (
        np.isclose(table["dispersion_mle"], reference["dispersion_mle"], rtol=0.01, atol=0.001).mean() >= 0.97
    )
    assert np.isclose(table["ql_dispersion"], reference["ql_shrunken"], rtol=0.02, atol=0).mean() >= 0.97
    same_f = np.isclose(table["stat"] ** 2, reference["f_statistic"], rtol=0.02, atol=0.01)
    assert same_f[~table["zero_group"]].mean() >= 0.97
    return reference


@pytest.mark.parametrize("name", [KANG, MICROGLIA, ISLAM])
@pytest.mark.slow
def test_dispersions_and_f_statistics_match_glmgampoi(name):
    assert_like_glmgampoi(ok_genes(fitted(name, test="ql_f", pseudocount=0)), name)


def test_pseudobulk_matches_glmgampoi():
    table = ok_genes(fitted(KANG, pseudobulk="sample", covariates="donor", pseudocount=0))
    reference = assert_like_glmgampoi(table, f"{KANG}.pseudobulk")
    assert (table["significant"].to_numpy() != (reference["adj_pval"] <= 0.01)).sum() <= 3


@pytest.mark.slow
def test_wald_expected_matches_pydeseq2():
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    adata, arguments = load_case(ISLAM)
    adata = adata[:, np.flatnonzero(adata.X.getnnz(axis=0) >= 70)[:300]].copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"quiet": True, "n_cpus": 1}
        theirs = DeseqDataSet(
            counts=adata.to_df(),
            metadata=adata.obs,
            design="~condition",
            refit_cooks=False,
            beta_tol=1e-14,
            **options,
        )
        theirs.deseq2()
        results = DeseqStats(theirs, contrast=["condition", "stemCell", "fibro"], **options)
        results.summary()
    sizes, dispersion = theirs.obs["size_factors"].to_numpy(), theirs.var["dispersions"].to_numpy()
    arguments |= {"covariates": (), "test": "wald_expected", "pseudocount": 0}
    dr.tl.de_fit(adata, **arguments, size_factors=sizes, dispersion=dispersion)
    means = sizes[:, None] * np.exp(theirs.obsm["design_matrix"].to_numpy() @ theirs.varm["LFC"].to_numpy().T)
    unbound = means.min(axis=0) > 0.5
    assert unbound.sum() > 100
    np.testing.assert_allclose(
        ok_genes(adata)["stat"][unbound], results.results_df["stat"][unbound], atol=1e-4
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_every_gene_converges_and_sets_flip_in_an_independent_refit(name):
    adata = fitted(name)
    table = dr.get.de_df(adata)
    assert "not_converged" not in set(table["status"])
    assert table["log2fc"][table["zero_group"]].abs().max() < 20
    genes = np.flatnonzero(table["status"] == "ok")[::25]
    dr.tl.drop_robustness(adata, genes=genes)
    assert assert_sets_flip(adata, 5)["outcome"].nunique() == 6


PROTOTYPE = {"wald_sandwich": (1016, 87, 655), "wald_fisher": (986, 92, 632)}


def erasures(adata):
    """Count the significant genes, and those predicted to fall to 1 and to 51 cells."""
    n = dr.get.robustness_df(adata, "erase_significance")["n_predicted"]
    return len(n), (n <= 1).sum(), (n <= 51).sum()


@pytest.mark.parametrize("test", PROTOTYPE)
def test_with_glmgampois_dispersions_predictions_equal_the_prototypes(test):
    adata, arguments = load_case(KANG)
    theirs = pd.read_csv(shared(f"reference/{KANG}.glmgampoi.csv.gz"), index_col="gene").reindex(
        adata.var_names
    )
    alpha = (theirs["ql_shrunken"] - 1) / theirs["mean"] + theirs["ql_shrunken"] * theirs["dispersion_trend"]
    dr.tl.de_fit(adata, **arguments, test=test, dispersion=alpha.clip(lower=0))
    dr.tl.drop_robustness(adata, outcomes="erase_significance", verify=False)
    assert erasures(adata) == PROTOTYPE[test]


@pytest.mark.parametrize(("test", "bestowed"), [("wald_sandwich", 0.92), ("wald_fisher", 0.78)])
@pytest.mark.slow
def test_the_standard_case(test, bestowed):
    adata = fitted(KANG, test=test)
    dr.tl.drop_robustness(adata, outcomes="flip_significance", max_fraction=0.02)
    # Our dispersions differ for one gene in seventy, which may move 1% of the significant genes.
    np.testing.assert_allclose(erasures(adata), PROTOTYPE[test], atol=0.01 * PROTOTYPE[test][0])
    found = dr.get.summary(adata).eval("`within budget` / results")
    assert found["erase_significance"] >= 0.68
    assert found["bestow_significance"] >= bestowed


@pytest.mark.parametrize(("name", "expected"), [(KANG, (376, 346)), (MICROGLIA, (105, 96))])
def test_single_donors(name, expected):
    adata = fitted(name)
    dr.tl.drop_robustness(adata, outcomes="erase_significance", drop_by="donor", max_fraction=0.01)
    table = dr.get.robustness_df(adata, drop_by="donor")
    np.testing.assert_allclose((table[["n_verified", "n_predicted"]] == 1).sum(), expected, atol=3)


@pytest.mark.slow
def test_the_margin_search_doubles_the_baseline():
    adata, sets, found = fitted(KANG), dr.read_gmt(shared("genesets/go_bp_human.gmt.gz")), {}
    for method in "greedy", "margin":
        dr.tl.gsea_robustness(adata, sets, gene_symbols="symbol", k=[1, 12, 25, 51], method=method)
        found[method] = dr.get.gsea_df(adata)["n_displaced"]
    assert found["greedy"].sum() >= 15
    assert found["margin"].sum() >= 2 * found["greedy"].sum()
    assert (found["margin"] >= found["greedy"]).all()

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import droprobust as dr


def six_against_many(**options):
    """Gene 0 (mean 0.5) is absent from the six, and gene 1 (mean 1) is exactly 2 in each."""
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(2, 2 / (2 + np.array([0.5, 1] + [5] * 28)), (4006, 30))
    counts[:6, :2] = 0, 2
    obs = pd.DataFrame({"group": ["rare"] * 6 + ["common"] * 4000}, index=np.arange(4006).astype(str))
    adata = ad.AnnData(counts, obs)
    with pytest.warns(UserWarning, match="only 6 cells, too few for this test"):
        dr.tl.de_fit(adata, "group", group="rare", size_factors=np.ones(4006), **options)
    return dr.get.de_df(adata)


@pytest.mark.parametrize("pseudocount", [0.5, 0])
def test_six_empty_cells_are_no_strong_evidence(pseudocount):
    gene = six_against_many(pseudocount=pseudocount).iloc[0]
    assert gene["zero_group"]
    # Six zeros have a chance of 0.07 at the controls' mean.
    assert gene["pval"] > 0.01


def test_six_equal_counts_are_flagged():
    gene = six_against_many(pseudocount=0).iloc[1]
    assert gene["se_suspect"]


def test_calls_that_only_the_sandwich_makes_in_a_tiny_group_are_flagged():
    adata = dr.datasets.simulate(300, 200)
    adata.obs["random"] = np.random.default_rng(0).permutation(300) < 4
    with pytest.warns(UserWarning, match="too few for this test"):
        dr.tl.de_fit(adata, "random", fdr=0.1)
    sandwich, cutoff = dr.get.de_df(adata), dr.get.settings(adata)["stat_cutoff"]
    dr.tl.de_fit(adata, "random", test="wald_fisher")
    its_own_calls = sandwich[sandwich["significant"] & (dr.get.de_df(adata)["stat"].abs() < cutoff)]
    assert len(its_own_calls) > 0
    assert its_own_calls["se_suspect"].all()
    dr.tl.de_fit(adata, "condition")
    assert not dr.get.de_df(adata)["se_suspect"].any()

import numpy as np
import pytest
from cases import cells_case, fitted
from io_helpers import refused
from oracle import Oracle

import droprobust as dr

MODELS = {
    "sandwich": {},
    "fisher": {"test": "wald_fisher", "covariates": "age"},
    "ql_f": {"test": "ql_f"},
    "sums": {"pseudobulk": "donor", "covariates": "donor"},
}


def with_outliers():
    adata, rng = cells_case(400, 300, effect=0.3), np.random.default_rng(0)
    adata.X *= np.where(rng.random(adata.shape) < 0.005, 6, 1)
    return adata


@pytest.mark.parametrize("drop_by", [None, "donor"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_sets_survive_a_full_rerun(model, drop_by):
    adata = fitted(with_outliers(), **MODELS[model])
    dr.tl.drop_robustness(adata, outcomes="flip_significance", reestimate=True, drop_by=drop_by)
    found = dr.get.robustness_df(adata, drop_by=drop_by).query("n_verified < inf")
    for row in found.sample(frac=1, random_state=0).groupby("outcome").head(4).itertuples():
        cells = dr.get.cells_to_drop(adata, row.gene, row.outcome, drop_by=drop_by)
        after = dr.tl.refit(adata, cells, genes=row.gene, reestimate=True).iloc[0]
        assert (adata.obs.loc[cells, drop_by].nunique() if drop_by else len(cells)) == row.n_verified
        assert after["stat"] == pytest.approx(
            row.value_after, rel=0.08 if model == "sums" else 0.03
        )  # few samples give a jagged trend
        assert after["significant"] == (row.outcome == "bestow_significance")


def test_held_dispersions_would_not():
    adata, survive = fitted(with_outliers(), **MODELS["fisher"]), []
    dr.tl.drop_robustness(adata, outcomes="erase_significance")
    for row in dr.get.robustness_df(adata).query("3 < n_verified < inf").head(10).itertuples():
        after = dr.tl.refit(adata, dr.get.cells_to_drop(adata, row.gene, row.outcome), reestimate=True)
        survive.append(not after["significant"][row.gene])
    assert np.mean(survive) < 0.7
    with refused(adata, "applies to the refits that verify"):
        dr.tl.drop_robustness(adata, reestimate=True, verify=False)


def test_halving_is_audited_only_when_named():
    adata = fitted(cells_case())
    assert "halve_effect" not in dr.get.summary(dr.tl.drop_robustness(adata, copy=True)).index
    dr.tl.drop_robustness(adata, outcomes="halve_effect")
    oracle, found = Oracle(adata), dr.get.robustness_df(adata).query("n_verified < inf")
    assert len(found) > 20
    for row in found.itertuples():
        cells = dr.get.cells_to_drop(adata, row.gene, "halve_effect")
        assert oracle.refit(row.gene_position, oracle.keeping_all_but(cells))[0] / row.value_before < 0.5

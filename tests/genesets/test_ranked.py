"""ULM and GSEA against decoupler, run on plain refits."""

import decoupler as dc
import numpy as np
import pandas as pd
import pytest
from cases import cells_case, fitted

import droprobust as dr

N_TOP = 5
pytestmark = pytest.mark.filterwarnings("ignore:Direction")


@pytest.fixture(scope="module")
def net(case):
    pairs = [(name, gene) for name, genes in case[1].items() for gene in genes]
    net = pd.DataFrame(pairs, columns=["source", "target"])
    return net.assign(weight=np.random.default_rng(0).normal(1, 0.6, len(net)))


def by_decoupler(enrichment, tables, net):
    stat = pd.DataFrame([table["stat"].fillna(0) for table in tables], index=map(str, range(len(tables))))
    return getattr(dc.mt, enrichment)(stat, net)


def ranks(score, direction):
    return score.sort_index(axis=1).rank(axis=1, method="first", ascending=direction == "down")


@pytest.fixture(scope="module", params=["ulm", "gsea"])
def audited(request, case, net):
    options = {"enrichment": request.param, "k": [3, 12], "n_top": N_TOP}
    return request.param, dr.tl.gsea_robustness(case[0], net, **options, copy=True)


@pytest.mark.slow
def test_scores_before_and_after_are_decouplers(audited, net):
    enrichment, adata = audited
    table = dr.get.gsea_df(adata)
    assert table["n_displaced"].sum() > table["n_displaced_random"].sum()
    for row in table.itertuples():
        fits = dr.get.de_df(adata), dr.tl.refit(adata, dr.get.gsea_cells(adata, row.direction, row.k))
        score, padj = by_decoupler(enrichment, fits, net)
        found = dr.get.gsea_ranks(adata, row.direction, row.k).loc[score.columns]
        np.testing.assert_allclose(found[["score", "score_after"]].T, score, atol=1e-6)
        np.testing.assert_allclose(found[["padj", "padj_after"]].T, padj, atol=1e-5)
        before, after = ranks(score, row.direction).to_numpy()
        assert row.n_displaced == ((before <= N_TOP) & (after > N_TOP)).sum()


@pytest.mark.slow
def test_erased_sets_are_not_significant_in_decoupler(audited, net):
    enrichment, adata = audited
    net = net[net["source"].isin(net["source"].unique()[:24])].groupby("source").head(8)
    adata = dr.tl.gsea_robustness(
        adata, net, enrichment=enrichment, k=60, n_top=11, min_size=5, directions="up", copy=True
    )
    erased = dr.get.gsea_sets_df(adata).query("n_erase < inf").head(3)
    assert len(erased)
    for row in erased.itertuples():
        cells = dr.get.gsea_set_cells(adata, "up", row.gene_set, outcome="erase_significance")
        padj = by_decoupler(enrichment, [dr.get.de_df(adata), dr.tl.refit(adata, cells)], net)[1][
            row.gene_set
        ]
        assert padj.iloc[0] <= 0.05 < padj.iloc[1]
        assert set(row.genes_moved.split(", ")) <= set(net.query("source == @row.gene_set")["target"])


def test_the_search_is_not_behind_the_most_influential_cells(audited, net):
    enrichment, adata = audited
    influence = dr.tl.influence(adata, copy=True).to_df("dr_influence_stat")
    order = (influence**2).sum(axis=1).sort_values(ascending=False).index
    for row in dr.get.gsea_df(adata).itertuples():
        score = by_decoupler(enrichment, [dr.get.de_df(adata), dr.tl.refit(adata, order[: row.k])], net)[0]
        before, after = ranks(score, row.direction).to_numpy()
        assert row.n_displaced >= ((before <= N_TOP) & (after > N_TOP)).sum()


@pytest.mark.parametrize("enrichment", ["ulm", "gsea"])
@pytest.mark.parametrize("drop_by", [None, "donor"])
@pytest.mark.usefixtures("with_enumeration")
@pytest.mark.slow
def test_one_unit_equals_brute_force(net, enrichment, drop_by):
    adata = fitted(cells_case(48, 500, effect=0.3), min_cells=1)
    net = net[net["source"].isin(net["source"].unique()[:24])]
    units = adata.obs[drop_by] if drop_by else adata.obs_names.to_series()
    fits = [dr.get.de_df(adata), *(dr.tl.refit(adata, units == unit) for unit in units.unique())]
    rank = ranks(by_decoupler(enrichment, fits, net)[0], "down")
    out = rank.iloc[1:].loc[:, rank.iloc[0] <= N_TOP] > N_TOP
    dr.tl.gsea_robustness(
        adata, net, enrichment=enrichment, k=1, n_top=N_TOP, directions="down", drop_by=drop_by
    )
    assert dr.get.gsea_df(adata, drop_by=drop_by)["n_displaced"].item() == out.sum(axis=1).max() > 0
    by_set = dr.get.gsea_sets_df(adata, drop_by=drop_by).set_index("gene_set")["n_verified"]
    assert (by_set == 1).to_dict() == out.any().to_dict()


@pytest.mark.parametrize("options", [{"min_lfc": 1}, {"method": "greedy"}], ids=str)
def test_options_of_over_representation_are_refused(case, options):
    with pytest.raises(ValueError, match="ranks all genes"):
        dr.tl.gsea_robustness(case[0], case[1], enrichment="ulm", **options)

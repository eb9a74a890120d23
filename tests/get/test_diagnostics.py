"""The tables behind the figures, against refits and the influence layers."""

import numpy as np
import pytest
from scipy import integrate, stats

import droprobust as dr
from droprobust._model.significance import Threshold

VALUES = {"flip_sign": ("log2fc", "lfc"), "erase_significance": ("stat", "stat")}


@pytest.fixture(scope="module")
def adata():
    adata = dr.datasets.simulate(300, 200)
    dr.tl.de_fit(adata, "condition")
    dr.tl.influence(adata)
    rng = np.random.default_rng(0)
    gene_sets = {f"set {index}": rng.choice(adata.var_names, 40, replace=False) for index in range(30)}
    for drop_by in None, "donor":
        dr.tl.drop_robustness(adata, max_fraction=0.03, drop_by=drop_by)
    with pytest.warns(UserWarning, match="Direction 'up'"):
        dr.tl.gsea_robustness(adata, gene_sets, directions="up", k=3, n_top=3, method="greedy")
    return adata


def influence(adata, gene, kind):
    return adata.layers[f"dr_influence_{kind}"][:, adata.var_names.get_loc(gene)]


@pytest.mark.parametrize("outcome", VALUES)
def test_fidelity_drops_each_genes_top_cells(adata, outcome):
    (value, kind), table = VALUES[outcome], dr.get.fidelity_df(adata, outcome)
    genes = dr.get.robustness_df(adata, outcome)["gene"]
    assert table["gene"].tolist() == genes.repeat(3).tolist()
    assert table["n_dropped"].tolist() == [1, 3, 6] * len(genes)
    for row in table.iloc[[0, 4, -1]].itertuples():
        before, slopes = dr.get.de_df(adata).loc[row.gene, value], influence(adata, row.gene, kind)
        cells = np.argsort(-np.sign(before) * slopes)[: row.n_dropped]
        after = dr.tl.refit(adata, cells).loc[row.gene]
        assert row.direction == -np.sign(before)
        assert row.value_before == pytest.approx(before, abs=1e-6)
        assert row.change_predicted == pytest.approx(-slopes[cells].sum(), rel=1e-4)
        assert row.change_refitted == pytest.approx(after[value] - before, abs=1e-6)
        assert row.zero_group_after == after["zero_group"]


def test_fidelity_drops_no_cell_that_pushes_the_wrong_way(adata):
    gene, effect = next(dr.get.de_df(adata)["log2fc"].dropna().items())
    [row] = dr.get.fidelity_df(adata, "flip_sign", genes=gene, n_dropped=290).itertuples()
    assert row.n_used == (np.sign(effect) * influence(adata, gene, "lfc") > 0).sum() < 290


def test_fidelity_of_an_outcome_that_applies_to_no_gene(adata):
    de = dr.get.de_df(adata).query("status == 'ok' and not significant")
    table = dr.get.fidelity_df(adata, "erase_significance", genes=de.index[:3])
    assert table.empty
    assert "change_refitted" in table


def test_fidelity_by_donor_matches_the_audits_refits(adata):
    table = dr.get.fidelity_df(adata, "flip_sign", drop_by="donor").set_index("gene")
    donors = dr.get.donor_df(adata, "donor")
    push = np.sign(donors["log2fc"]) * donors["influence_lfc"]
    top = donors.loc[push.groupby(donors["gene"]).idxmax()].set_index("gene").loc[table.index]
    np.testing.assert_allclose(table["change_refitted"], top["log2fc_after"] - top["log2fc"], atol=1e-5)


@pytest.mark.parametrize("n_dropped", [0, 300, [], 1.5])
def test_fidelity_checks_its_counts(adata, n_dropped):
    with pytest.raises(ValueError, match="n_dropped"):
        dr.get.fidelity_df(adata, "flip_sign", n_dropped=n_dropped)


@pytest.mark.parametrize("drop_by", [None, "donor"])
@pytest.mark.parametrize("outcome", VALUES)
def test_path_leads_from_the_fit_to_the_refit(adata, outcome, drop_by):
    value, kind = VALUES[outcome]
    flips = dr.get.robustness_df(adata, outcome, drop_by=drop_by).query("n_verified < inf")
    row = flips.loc[flips["n_verified"].idxmax()]
    cells = dr.get.cells_to_drop(adata, row.gene, outcome, drop_by=drop_by, as_positions=True)
    path = dr.get.weight_path_df(adata, row.gene, outcome, n_steps=200, drop_by=drop_by)
    first, second, last = (path.iloc[step] for step in (0, 1, -1))
    after, slope = dr.tl.refit(adata, cells).loc[row.gene], influence(adata, row.gene, kind)[cells].sum()
    assert (first.weight, last.weight, last.n_dropped, last.flip_found) == (1, 0, row.n_verified, True)
    assert first.value_refitted == pytest.approx(row.value_before, abs=1e-6)
    assert [last.value_refitted, last.log2fc, last.se] == pytest.approx(list(after[[value, "log2fc", "se"]]))
    assert last.value_predicted == pytest.approx(row.value_before - slope, abs=1e-4)
    assert (first.value_refitted - second.value_refitted) * 200 == pytest.approx(slope, rel=0.02)
    assert (first.value_refitted - first.bound) * (last.value_refitted - first.bound) < 0


def test_path_without_a_flip_takes_the_budgets_top_cells(adata):
    gene = dr.get.robustness_df(adata, "flip_sign").query("n_verified == inf")["gene"].iloc[0]
    last = dr.get.weight_path_df(adata, gene, "flip_sign").iloc[-1]
    [top] = dr.get.fidelity_df(adata, "flip_sign", genes=gene, n_dropped=9).itertuples()
    assert (last.flip_found, last.n_dropped) == (False, 9)
    assert last.value_refitted == pytest.approx(top.value_before + top.change_refitted)


def test_path_of_an_outcome_that_does_not_apply(adata):
    gene = dr.get.robustness_df(adata, "bestow_significance")["gene"].iloc[0]
    with pytest.raises(ValueError, match="does not apply"):
        dr.get.weight_path_df(adata, gene, "erase_significance")


def test_cells_have_the_genes_counts_and_influences(adata):
    gene = adata.var_names[adata.var["planted"]][0]
    cells, totals = dr.get.cells_df(adata, gene), adata.obs["total_counts"]
    assert cells.index.tolist() == adata.obs_names.tolist()
    assert cells["group"].tolist() == adata.obs["condition"].tolist()
    np.testing.assert_array_equal(cells["n_flips"], adata.obs["dr_n_flips"])
    np.testing.assert_array_equal(cells["count"], adata[:, gene].X.toarray().ravel())
    np.testing.assert_allclose(cells["size_factor"], totals / stats.gmean(totals))
    for kind in "lfc", "stat":
        np.testing.assert_allclose(cells[f"influence_{kind}"], influence(adata, gene, kind), atol=1e-6)


def test_cells_of_a_masked_pseudobulk_fit(adata):
    fitted = (adata.obs["donor"] != "donor0").to_numpy()
    summed = dr.tl.de_fit(adata, "condition", pseudobulk="sample", mask_obs=fitted, copy=True)
    gene, obs = adata.var_names[adata.var["planted"]][0], adata.obs[fitted]
    cells = dr.get.cells_df(summed, gene)
    assert cells["group"].to_dict() == obs["condition"].to_dict()
    np.testing.assert_array_equal(cells["cell_position"], np.flatnonzero(fitted))
    np.testing.assert_array_equal(cells["count"], adata[fitted, gene].X.toarray().ravel())
    np.testing.assert_allclose(cells["size_factor"], obs["total_counts"] / stats.gmean(obs["total_counts"]))


def test_genes_without_a_gene_set_results_cells(adata):
    cells = dr.get.gsea_cells(adata, "up", 3, as_positions=True)
    assert len(cells)
    genes = dr.get.gsea_genes_df(adata, "up", 3)
    after = dr.tl.refit(adata, cells).loc[genes.index]
    for value, kind in VALUES.values():
        change = adata[cells, genes.index].layers[f"dr_influence_{kind}"].sum(axis=0)
        np.testing.assert_allclose(genes[f"{value}_predicted"], genes[value] - change, atol=1e-5)
        np.testing.assert_allclose(genes[f"{value}_after"], after[value], atol=1e-6)
    np.testing.assert_array_equal(genes["target_after"], after["significant"] & (after["log2fc"] > 0))
    assert genes.sort_values("rank_after")["stat_after"].is_monotonic_decreasing


def test_volcano_table_joins_the_fit_and_the_audit(adata):
    table = dr.get.volcano_df(adata, "erase_significance")
    de, flips = dr.get.de_df(adata).query("status == 'ok'"), dr.get.robustness_df(adata, "erase_significance")
    np.testing.assert_allclose(table["neg_log10_pval"], -np.log10(de["pval"]), atol=1e-12)
    assert table["n_to_flip"].dropna().to_dict() == flips.set_index("gene")["n_verified"].to_dict()


@pytest.mark.parametrize("df", [2000, 1e6, np.inf])
def test_log_pvalues_beyond_underflow(df):
    stat, density = 80.0, stats.t(df).logpdf
    tail, _ = integrate.quad(lambda t: np.exp(density(t) - density(stat)), stat, stat + 5)
    expected = [0, np.log(2 * tail) + density(stat)]
    np.testing.assert_allclose(Threshold(0.01, df).log_pvalues(np.array([0, -stat])), expected, atol=1e-3)

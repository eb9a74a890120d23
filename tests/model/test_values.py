"""scanpy's tests: their numbers, their influences, and the true minima."""

import warnings
from itertools import combinations

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from io_helpers import assert_identical, audit, dense, gene_sets, refused, simulated, tables
from oracle import rank_sets
from scipy import sparse, stats
from shared_data import CASES, load_case

import droprobust as dr
from droprobust._dropping import audit as auditing

KINDS = [("wilcoxon", False), ("wilcoxon", True), ("t-test", False), ("t-test_overestim_var", False)]
COLUMNS = {"scores": "stat", "logfoldchanges": "log2fc", "pvals": "pval", "pvals_adj": "padj"}


def logged(adata):
    adata.X = adata.X.astype(np.float32)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def by_scanpy(adata, test, tie_correct, group="treated", reference="control"):
    with warnings.catch_warnings(action="ignore"):
        sc.tl.rank_genes_groups(
            adata, "condition", groups=[group], reference=reference, method=test, tie_correct=tie_correct
        )
    return (
        sc.get.rank_genes_groups_df(adata, group)
        .set_index("names")
        .rename(columns=COLUMNS)
        .loc[adata.var_names]
    )


def compared(adata, test, tie_correct=False, **options):
    dr.tl.de_fit(adata, "condition", test=test, tie_correct=tie_correct, fdr=0.05, **options)
    return adata


@pytest.fixture(scope="module", params=CASES)
def real(request):
    adata, options = load_case(request.param)
    adata.var_names_make_unique()
    # scanpy takes minutes over all the cells of the largest.
    return logged(adata[:: 1 + adata.n_obs // 1500].copy()), {
        side: options[side] for side in ("group", "reference")
    }


@pytest.mark.parametrize(("test", "tie_correct"), KINDS)
@pytest.mark.slow
def test_numbers_equal_scanpys_on_real_data(real, test, tie_correct):
    adata, sides = real
    expected, table = (
        by_scanpy(adata, test, tie_correct, **sides),
        dr.get.de_df(compared(adata, test, tie_correct, **sides)),
    )
    np.testing.assert_allclose(table[["stat", "log2fc"]], expected[["stat", "log2fc"]], rtol=2e-5, atol=2e-5)
    np.testing.assert_allclose(table[["pval", "padj"]], expected[["pval", "padj"]], rtol=2e-3, atol=1e-290)
    assert table["significant"].tolist() == (expected["padj"] <= 0.05).tolist()


def independent(x, in_group, test, tie_correct):
    """Return log2fc, the statistic and its p-value from SciPy."""
    group, reference = x[in_group], x[~in_group]
    log2fc = np.log2((np.expm1(group.mean()) + 1e-9) / (np.expm1(reference.mean()) + 1e-9))
    if test == "wilcoxon":
        stat = stats.ranksums(group, reference).statistic
        stat /= np.sqrt(stats.tiecorrect(stats.rankdata(x))) if tie_correct and np.ptp(x) else 1
        return log2fc, stat, 2 * stats.norm.sf(abs(stat))
    n = len(reference if test == "t-test" else group)
    with np.errstate(all="ignore"):
        found = stats.ttest_ind_from_stats(
            group.mean(),
            group.std(ddof=1),
            len(group),
            reference.mean(),
            reference.std(ddof=1),
            n,
            equal_var=False,
        )
    return log2fc, np.nan_to_num(found.statistic), np.nan_to_num(found.pvalue, nan=1)


def has_flipped(outcome, before, after, level):
    sign, way = (
        np.where(value < 0, -1, 1) for value in (before["log2fc"], before["stat"] or before["log2fc"])
    )
    log2fc, stat, pval = after
    return {
        "flip_sign": sign * log2fc < -1e-6,
        "shrink_below_threshold": sign * log2fc < 2,
        "increase_above_threshold": sign * log2fc > 2,
        "erase_significance": (pval > level) | (way * stat < 0),
        "bestow_significance": (pval < level) & (way * stat > 0),
        "flip_sign_with_significance": (pval < level) & (way * stat < 0),
    }[outcome]


@pytest.mark.parametrize("seed", range(8))
def test_exact_counts_equal_brute_force(seed, monkeypatch):
    monkeypatch.setattr(auditing, "MAX_ENUMERATED_CELLS", 0)
    rng, n = np.random.default_rng(seed), 13
    in_group = np.arange(n) < rng.integers(3, 8)
    values = np.log1p(rng.poisson(np.exp(rng.normal(0, 1, 25) + np.outer(in_group, rng.normal(0, 1.2, 25)))))
    values = values.astype(np.float32) if seed % 2 else values
    adata = ad.AnnData(
        values, pd.DataFrame({"condition": np.where(in_group, "b", "a")}, list("abcdefghijklm"))
    )
    dr.tl.de_fit(adata, "condition", test="wilcoxon", fdr=0.3)
    dr.tl.drop_robustness(adata, max_fraction=0.4)
    de, table, level = dr.get.de_df(adata), dr.get.robustness_df(adata), dr.get.settings(adata)["pval_cutoff"]
    assert table["exact"].all()
    assert table["n_verified"].nunique() >= 5

    keep = np.array(
        [~np.isin(np.arange(n), cells) for size in range(1, 6) for cells in combinations(range(n), size)]
    )
    keep = keep[(keep[:, in_group].sum(axis=1) >= 2) & (keep[:, ~in_group].sum(axis=1) >= 2)]
    group, reference = keep[:, in_group].astype(float), keep[:, ~in_group].astype(float)
    n1, n0 = group.sum(axis=1), reference.sum(axis=1)
    for row in table.itertuples():
        x = values[:, row.gene_position].astype(float)
        wins = ((group @ np.sign(x[in_group, None] - x[~in_group])) * reference).sum(axis=1) / 2
        z = wins / np.sqrt(n1 * n0 * (n1 + n0 + 1) / 12)
        log2fc = np.log2(
            (np.expm1(group @ x[in_group] / n1) + 1e-9) / (np.expm1(reference @ x[~in_group] / n0) + 1e-9)
        )
        flips = has_flipped(
            row.outcome, de.iloc[row.gene_position], (log2fc, z, 2 * stats.norm.sf(np.abs(z))), level
        )
        assert row.n_verified == (n - keep[flips.argmax()].sum() if flips.any() else np.inf), row


@pytest.mark.parametrize("drop_by", [None, "donor"])
@pytest.mark.parametrize(("test", "tie_correct"), KINDS)
def test_sets_flip_in_scipy(test, tie_correct, drop_by):
    adata = compared(logged(simulated())[40:].copy(), test, tie_correct)
    dr.tl.drop_robustness(adata, max_fraction=0.3, drop_by=drop_by)
    de, level = dr.get.de_df(adata), dr.get.settings(adata)["pval_cutoff"]
    table, in_group = (
        dr.get.robustness_df(adata, drop_by=drop_by),
        (adata.obs["condition"] == "treated").to_numpy(),
    )
    if drop_by is None:
        proven = ~table["outcome"].str.endswith("significance") | ((test, tie_correct) == KINDS[0])
        assert table["exact"].equals(proven | (table["n_verified"] == 1))
    found = table.query("n_verified < inf").sample(frac=1, random_state=0).groupby("outcome").head(6)
    assert found["outcome"].nunique() >= 4
    for row in found.itertuples():
        keep = ~adata.obs_names.isin(dr.get.cells_to_drop(adata, row.gene, row.outcome, drop_by=drop_by))
        assert drop_by or (~keep).sum() == row.n_verified
        after = independent(
            dense(adata.X)[keep, row.gene_position].astype(float), in_group[keep], test, tie_correct
        )
        assert has_flipped(row.outcome, de.loc[row.gene], after, level), row
        assert row.value_after == pytest.approx(after[int("significance" in row.outcome)], rel=1e-6, abs=1e-6)
    if drop_by is not None:
        for row in dr.get.donor_df(adata, "donor").query("significant").itertuples():
            keep = (adata.obs["donor"] != row.level).to_numpy()
            assert row.erased == (
                independent(dense(adata.X)[keep, row.gene_position], in_group[keep], test, tie_correct)[2]
                > level
            )


def test_sets_flip_when_scanpy_runs_again():
    adata, options = load_case("kang2018_bcells")
    dr.tl.drop_robustness(
        compared(logged(adata), "wilcoxon"), outcomes="erase_significance", max_fraction=0.02
    )
    level, found = (
        dr.get.settings(adata)["pval_cutoff"],
        dr.get.robustness_df(adata).query("n_verified < inf"),
    )
    for row in found.sample(15, random_state=0).itertuples():
        rest = adata[
            ~adata.obs_names.isin(dr.get.cells_to_drop(adata, row.gene, row.outcome)), [row.gene]
        ].copy()
        assert (
            by_scanpy(rest, "wilcoxon", False, options["group"], options["reference"])["pval"].iloc[0] > level
        )


@pytest.mark.parametrize(("test", "tie_correct"), KINDS)
def test_influences_match_differences(test, tie_correct):
    """With every cell 40 times over, a copy more or less is a small step in its weight."""
    adata = logged(simulated())[30:120]
    adata = compared(ad.concat([adata] * 40, index_unique="-"), test, tie_correct)
    dr.tl.influence(adata)
    values, in_group = dense(adata.X).astype(float), (adata.obs["condition"] == "treated").to_numpy()
    for gene in np.argsort(values.mean(axis=0))[[-1, -20, -60]]:
        for cell in 0, 1, 2, values[:, gene].argmax():
            copies = cell % 90 + np.array([0, 90])
            kept = [np.delete(np.arange(3600), copies[:n]) for n in (2, 1)] + [
                np.append(np.arange(3600), copies[:n]) for n in (1, 2)
            ]
            at = [independent(values[cells, gene], in_group[cells], test, tie_correct)[:2] for cells in kept]
            found = [adata.layers[f"dr_influence_{name}"][cell, gene] for name in ("lfc", "stat")]
            np.testing.assert_allclose(found, np.array([1, -8, 8, -1]) @ at / 12, rtol=2e-5, atol=1e-8)


@pytest.mark.parametrize(("test", "tie_correct"), KINDS)
def test_the_searches_slopes_are_tangent_to_the_refits(test, tie_correct):
    adata = compared(logged(simulated())[30:100].copy(), test, tie_correct)
    dr.tl.drop_robustness(adata, outcomes="flip_significance", max_fraction=0.2)
    path = dr.get.weight_path_df(adata, dr.get.de_df(adata)["stat"].idxmax(), n_steps=5000).head(2)
    assert path["value_refitted"].diff()[1] == pytest.approx(path["value_predicted"].diff()[1], rel=1e-3)


@pytest.mark.parametrize("test", ["wilcoxon", "t-test"])
@pytest.mark.slow
def test_gene_sets_refits_and_figures(test):
    adata = logged(simulated())
    adata.X = sparse.csr_matrix(dense(adata.X) * (np.arange(200) != 7))
    audit(audit(compared(adata, test)), drop_by="donor")
    cells = dr.get.gsea_cells(adata, "up", 2)
    after, expected = (
        dr.tl.refit(adata, cells),
        by_scanpy(adata[~adata.obs_names.isin(cells)].copy(), test, False),
    )
    np.testing.assert_allclose(after[["stat", "padj"]], expected[["stat", "padj"]], rtol=1e-4, atol=1e-6)
    ranks = dr.get.gsea_ranks(adata, "up", 2)["rank_after"]
    assert ranks.to_dict() == rank_sets(after.assign(log2fc=after["stat"]), gene_sets(), "up").to_dict()
    gene = dr.get.robustness_df(adata, "erase_significance")["gene"].iloc[0]
    for draw in (
        dr.pl.volcano,
        dr.pl.diagnostics,
        dr.pl.fidelity,
        dr.pl.robustness_curve,
        dr.pl.donor_influence,
    ):
        assert draw(adata, show=False) is not None
    assert dr.pl.gene(adata, gene, show=False)[0].get_ylabel() == "Normalised value"
    assert dr.pl.gene_rank_shift(adata, "up", 2, show=False) is not None


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.slow
def test_from_disk(lazy, tmp_path):
    expected = audit(compared(logged(simulated()), "wilcoxon"))
    logged(simulated()).write_h5ad(tmp_path / "cells.h5ad")
    adata = (
        ad.experimental.read_lazy(tmp_path / "cells.h5ad")
        if lazy
        else ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    )
    assert_identical(tables(audit(compared(adata, "wilcoxon"))), tables(expected))
    expected.write_h5ad(tmp_path / "results.h5ad")
    assert dr.tl.refit(ad.read_h5ad(tmp_path / "results.h5ad"), [0]).equals(dr.tl.refit(expected, [0]))


def test_significance_follows_the_statistic_where_the_effect_points_the_other_way():
    in_group = np.arange(200) < 100
    values = np.where(in_group, 0.2, np.where(np.arange(200) < 120, 4.0, 0.0))[:, None]
    adata = compared(
        ad.AnnData(values, pd.DataFrame({"condition": in_group}, np.arange(200).astype(str))), "wilcoxon"
    )
    assert dr.get.de_df(adata).eval("stat > 5 and log2fc < 0").all()
    dr.tl.drop_robustness(adata, outcomes="erase_significance", max_fraction=0.4)
    assert dr.get.robustness_df(adata).eval("n_verified > 20 and 0 < value_after < 1.96").all()


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "donor"},
        {"design": "~ condition"},
        {"pseudobulk": "donor"},
        {"size_factors": np.ones(300)},
        {"dispersion": 0.1},
        {"pseudocount": 0},
        {"lfc_null": 1},
        {"allow_fractional": True},
        {"contrast": {"a": 1}},
        {"at": {"a": 1}},
        {"tie_correct": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_arguments_that_cannot_apply_are_refused_by_name(options):
    adata = logged(simulated())
    with refused(adata, f"`{next(iter(options))}` (cannot apply|applies only)"):
        dr.tl.de_fit(adata, "condition", test="t-test", **options)


def test_counts_and_scaled_values_are_warned_of():
    with pytest.warns(UserWarning, match="looks like raw counts"):
        compared(simulated(), "wilcoxon")
    adata = logged(simulated())
    adata.X = stats.zscore(dense(adata.X))
    with pytest.warns(UserWarning, match="looks scaled"):
        table = dr.get.de_df(compared(adata, "wilcoxon"))
    np.testing.assert_allclose(table["stat"], by_scanpy(adata, "wilcoxon", False)["stat"], atol=1e-5)
    dr.tl.drop_robustness(adata)
    assert dr.get.robustness_df(adata, "flip_significance")["exact"].all()


def test_genes_are_filtered_only_when_asked():
    adata = logged(simulated())[:60].copy()
    assert "too_few_cells" not in dr.get.de_df(compared(adata, "wilcoxon"))["status"].tolist()
    assert "too_few_cells" in dr.get.de_df(compared(adata, "wilcoxon", min_cells=10))["status"].tolist()
    with pytest.warns(UserWarning, match="does not apply to 2 of the 2 genes"):
        dr.tl.drop_robustness(
            adata, outcomes="erase_significance", genes=dr.get.de_df(adata)["pval"].nlargest(2).index
        )


def test_values_that_tie_in_single_precision_alone_are_ranked_apart():
    rng = np.random.default_rng(0)
    values = rng.integers(-1, 3, (80, 6)) * (1.5 + 1e-12 * rng.integers(0, 4, (80, 6)))
    adata = ad.AnnData(values)
    adata.obs["arm"] = np.repeat(["a", "b"], 40)
    with pytest.warns(UserWarning, match="negative values"):
        dr.tl.de_fit(adata, "arm", test="wilcoxon", tie_correct=True)
    theirs = stats.mannwhitneyu(values[40:], values[:40], use_continuity=False, method="asymptotic")
    np.testing.assert_allclose(dr.get.de_df(adata)["pval"], theirs.pvalue, rtol=1e-10)


@pytest.mark.parametrize("tie_correct", [False, True])
def test_each_donor_is_dropped_as_in_scipy_with_ties_and_negative_values(tie_correct):
    rng = np.random.default_rng(0)
    values = rng.integers(-1, 4, (90, 8)) * 0.5 * (rng.random((90, 8)) < 0.6)
    adata = ad.AnnData(values)
    adata.obs["arm"], adata.obs["donor"] = rng.choice(["a", "b"], 90), rng.choice(list("uvwxy"), 90)
    with pytest.warns(UserWarning, match="negative values"):
        dr.tl.de_fit(adata, "arm", test="wilcoxon", tie_correct=tie_correct)
    dr.tl.drop_robustness(adata, drop_by="donor", outcomes="flip_significance")
    table = dr.get.donor_df(adata, drop_by="donor")
    assert len(table) == 5 * 8
    for row in table.itertuples():
        kept = adata[adata.obs["donor"] != row.level, row.gene]
        group, reference = (kept.X[kept.obs["arm"] == arm, 0] for arm in "ba")
        n, ranks = kept.n_obs, stats.rankdata(kept.X[:, 0])
        variance = (
            len(group) * len(reference) * (n + 1) / 12 * (stats.tiecorrect(ranks) if tie_correct else 1)
        )
        lead = stats.mannwhitneyu(group, reference).statistic - len(group) * len(reference) / 2
        assert row.stat_after == pytest.approx(lead / np.sqrt(variance), abs=1e-6)

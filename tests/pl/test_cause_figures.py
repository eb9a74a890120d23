import numpy as np
import pytest
import scenarios
from scenarios import audited

import droprobust as dr


@pytest.mark.parametrize("embedded", [False, True])
def test_a_cause_shows_its_cells_markers_and_genes(embedded):
    adata = audited(scenarios.foreign_cells, "wilcoxon").copy()
    if embedded:
        adata.obsm["X_umap"] = np.random.default_rng(0).normal(size=(adata.n_obs, 2))
    cause = dr.get.causes_df(adata).iloc[0]
    own = dr.get.cause_cells(adata, cause.name)
    cells, markers, effects = dr.pl.causes(adata, cause=cause.name, show=False)
    assert len(cells.collections[2].get_offsets()) == len(own)
    assert not embedded or np.allclose(cells.collections[2].get_offsets(), adata[own].obsm["X_umap"])
    first = markers.get_yticklabels()[0].get_text()
    assert markers.patches[0].get_width() == pytest.approx(100 * (adata[own, first].X > 0).mean())
    genes = [name.get_text() for name in effects.get_yticklabels()]
    after = dr.tl.refit(adata, own)["log2fc"][genes]
    np.testing.assert_allclose(effects.collections[-1].get_offsets()[:, 0], after, atol=1e-5)


@pytest.mark.parametrize(
    "scenario",
    [scenarios.half_the_depth, scenarios.one_donor, scenarios.batch_as_condition, scenarios.clean_paired],
)
def test_causes_without_a_place_are_put_in_words(scenario):
    adata = audited(scenario, "wilcoxon")
    said, causes = dr.pl.causes(adata, show=False)[0].texts[0].get_text(), dr.get.causes_df(adata)
    assert " ".join(said.lower().split()).rstrip(".") in [
        *causes["description"].str.lower(),
        "no cause was found",
    ]


def test_donors_are_drawn_at_their_means_and_pairs_joined():
    adata = audited(scenarios.clean_paired, "wilcoxon")
    [ax] = dr.pl.donors(adata, "g3", show=False)
    means = adata.to_df()["g3"].groupby([adata.obs["donor"], adata.obs["condition"]], observed=True).mean()
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], means.unstack(), rtol=1e-5)
    assert not dr.pl.donors(audited(scenarios.one_donor, "wilcoxon"), ["g3"], show=False)[0].lines


def test_a_donor_is_drawn_with_its_share_and_depth_with_the_medians():
    adata = audited(scenarios.one_donor, "wilcoxon")
    shares = dr.pl.causes(adata, cause="donor d3", show=False)[1]
    assert shares.get_yticklabels()[0].get_text() == "d3"
    treated = adata.obs["donor"][adata.obs["condition"] == "treated"]
    assert shares.containers[1].datavalues[0] == pytest.approx(100 * (treated == "d3").mean())

    adata = audited(scenarios.half_the_depth, "wilcoxon")
    medians = adata.to_df("counts").sum(axis=1).groupby(adata.obs["condition"], observed=True).median()
    depths = dr.pl.causes(adata, cause="depth", show=False)[1]
    names = [name.get_text() for name in depths.get_yticklabels()]
    assert {names[round(bar.get_center()[1])]: bar.get_width() for bar in depths.patches} == dict(medians)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["ql_f", "wilcoxon"])
def test_a_genes_bar_misses_zero_just_when_it_is_significant(test):
    adata = audited(scenarios.outlying_cells, test)
    for gene in dr.get.verdict_df(adata).query("n_erase < inf")["gene"][:8]:
        before, after = dr.pl.gene(adata, gene, show=False)[1].collections[0].get_segments()
        assert before[:, 1].prod() > 0 >= after[:, 1].prod()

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

"""What is said of clusters: their donors, their quality, their likeness to two others, and their markers."""

import re
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import droprobust as dr

N_EACH, N_MARKERS, N_MITOCHONDRIAL = 120, 20, 10
TYPES = ["B", "T", "mono", "platelet"]


def markers_of(kind):
    return [f"{kind}{at}" for at in range(N_MARKERS)]


@cache
def audited(extra=None, seed=0):
    """Four clean clusters, of which one has few counts by nature, and perhaps a fifth named "odd"."""
    rng = np.random.default_rng(seed)
    genes = [*(gene for kind in [*TYPES, "odd"] for gene in markers_of(kind))]
    genes += [f"MT-{at}" for at in range(N_MITOCHONDRIAL)] + [f"g{at}" for at in range(200)]
    usual = pd.Series(rng.lognormal(-0.3, 0.8, len(genes)), genes)
    usual.iloc[: 5 * N_MARKERS], usual[usual.index.str.startswith("MT-")] = 0.02, 0.8
    means = {kind: usual.mask(usual.index.isin(markers_of(kind)), 2.5) for kind in [*TYPES, "odd"]}
    means["platelet"] = means["platelet"].mask(usual.index.str.match("g|MT-"), usual / 8)
    odd = {
        "one donor": means.pop("odd"),
        "damaged": usual.mask(usual.index.str.startswith("MT-"), 8),
        "empty": usual / 6,
        "doublets": means["B"] + means["mono"],
        "mixed": np.where(np.arange(N_EACH)[:, None] % 2, means["B"], means["mono"]),
    }
    means |= {} if extra is None else {"odd": odd[extra]}
    mean = np.vstack([np.broadcast_to(own, (N_EACH, len(genes))) for own in means.values()])
    obs = pd.DataFrame(
        {"leiden": np.repeat(list(means), N_EACH), "donor": rng.choice(list("uvwxyz"), len(mean))}
    )
    if extra == "one donor":
        obs.loc[4 * N_EACH + 3 :, "donor"] = "u"
    counts = rng.poisson(mean * rng.lognormal(0, 0.25, (len(mean), 1))).astype(np.float32)
    adata = ad.AnnData(counts, obs.rename(index=str).astype("category"), pd.DataFrame(index=genes))
    adata.layers["counts"] = counts.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.tl.rank_genes_groups(adata, "leiden", method="wilcoxon")
    dr.tl.audit(adata, donor="donor")
    return adata


def numbers(adata, pattern):
    return [float(number) for number in re.search(pattern, dr.get.conclusions(adata)).groups()]


def test_clean_clusters_hold_and_their_up_regulated_markers_are_counted():
    adata = audited()
    text, theirs = (
        dr.get.conclusions(adata),
        sc.get.rank_genes_groups_df(adata, None).query("pvals_adj <= 0.05"),
    )
    assert "There is no flag on the top 10 markers of B, T, mono and platelet" in text
    assert numbers(adata, r"(\d+) up-regulated markers in 4") == [(theirs["scores"] > 0).sum()]
    assert len(dr.get.verdict_df(adata)) == len(theirs)
    assert text.count("optimistic") == 1
    assert not re.search("hints at|pseudobulk|one donor", text)


def test_a_cluster_of_one_donor_is_one_finding():
    adata = audited("one donor")
    n = len(adata.obs.query("leiden == 'odd' and donor == 'u'"))
    assert dr.get.conclusions(adata).startswith(f"{n} of the {N_EACH} cells of odd are from one donor, u")
    assert (
        not dr.get.verdict_df(adata, key="dr_odd")["verdict"].isin(["one_donor", "not_across_donors"]).any()
    )


def test_a_mitochondrial_cluster_is_named():
    adata = audited("damaged")
    counts, odd = adata.to_df("counts"), adata.obs["leiden"] == "odd"
    share = 100 * counts.filter(like="MT-").sum(axis=1) / counts.sum(axis=1)
    said = numbers(adata, r"of odd have a median mitochondrial share of (\d+)%, against (\d+)% in the rest")
    assert said == [round(share[odd].median()), round(share[~odd].median())]


def test_a_cluster_with_few_genes_is_named_only_if_it_has_none_of_its_own():
    adata = audited("empty")
    detected, odd = (adata.X > 0).sum(axis=1), adata.obs["leiden"] == "odd"
    said = numbers(adata, r"of odd have a median of (\d+) genes, against (\d+) in the rest")
    assert said == [round(np.median(detected[odd])), round(np.median(detected[~odd]))]
    assert dr.get.conclusions(adata).count("low quality") == 1


def test_a_cluster_of_doublets_names_its_parents():
    adata = audited("doublets")
    pattern = r"(\d+) of the 120 cells of odd express markers of both B \(B\d+, .*\) and mono \(mono\d+, "
    seen, cluster = adata.to_df() > 0, adata.obs["leiden"]
    n_seen = [seen[markers_of(kind)].sum(axis=1).groupby(cluster, observed=True) for kind in ("B", "mono")]
    both = np.all(
        [
            own.get_group("odd") >= own.mean()[kind] / 2
            for own, kind in zip(n_seen, ("B", "mono"), strict=True)
        ],
        axis=0,
    )
    assert numbers(adata, pattern) == [both.sum()]


@pytest.mark.slow
def test_two_kinds_of_cell_in_one_cluster_are_not_called_doublets():
    assert "markers of both" not in dr.get.conclusions(audited("mixed"))

"""Measure agreement on every gene: of nodes with cells, with PyDESeq2, and of searches with a baseline."""

import warnings
from typing import Any
from unittest.mock import patch

import anndata as ad
import decoupler as dc
import numpy as np
import pandas as pd
from common import data_parser, load, show
from scipy import sparse

import droprobust as dr
from droprobust._model.glm import nodes
from droprobust._model.glm.statistics import STATISTICS

N_RERUNS, N_RERUN_GENES = 30, 1000


def routes(adata: ad.AnnData) -> None:
    """Fit by nodes and by cells, with all cells and without a random 2%."""
    dropped, rows = np.random.default_rng(0).choice(adata.n_obs, adata.n_obs // 50, replace=False), {}

    def statistics(test: str) -> np.ndarray:
        dr.tl.de_fit(adata, "condition", covariates="total", test=test)
        return np.stack([dr.get.de_df(adata)["stat"], dr.tl.refit(adata, dropped)["stat"]])

    for test in STATISTICS:
        by_nodes = statistics(test)
        with patch.object(nodes, "MIN_CELLS_PER_NODE", np.inf):
            rows[test] = np.nanmax(np.abs(statistics(test) - by_nodes), axis=1)
    print(
        "Largest difference in stat, before and after", pd.DataFrame(rows).T.to_string(), sep="\n", flush=True
    )


def run_pydeseq2(adata: ad.AnnData, design: str) -> Any:
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    samples = dc.pp.pseudobulk(adata, "donor", "condition", skip_checks=True)
    samples = samples[samples.obs["psbulk_cells"] > 0].copy()
    dds = DeseqDataSet(adata=samples, design=design, quiet=True, n_cpus=1)
    dds.deseq2()
    stats = DeseqStats(dds, ["condition", *adata.obs["condition"].cat.categories[::-1]], quiet=True, n_cpus=1)
    stats.summary()
    return stats


def pydeseq2(adata: ad.AnnData) -> None:
    """Compare calls on all genes. Then, on some, rerun PyDESeq2 itself without verified sets."""
    paired = adata.obs.groupby("donor", observed=True)["condition"].nunique().min() > 1
    design = "~ donor + condition" if paired else "~ condition"
    stats = run_pydeseq2(adata, design)
    dr.tl.from_pydeseq2(adata, stats, pseudobulk="donor")
    table, theirs = dr.get.de_df(adata), stats.results_df["padj"] < stats.alpha
    differing = table["significant"] != theirs.reindex(table.index, fill_value=False)
    counts = {"their calls": theirs.sum(), "calls that differ": differing.sum()}
    show("Against PyDESeq2", pd.concat([pd.Series(counts), table["status"].value_counts()]))
    if theirs.sum() < N_RERUNS:
        return

    some = adata[:, :: adata.n_vars // N_RERUN_GENES].copy()
    dr.tl.from_pydeseq2(some, run_pydeseq2(some, design), pseudobulk="donor")
    dr.tl.drop_robustness(some, outcomes="erase_significance", max_fraction=0.02)
    flipped = []
    for gene in dr.get.robustness_df(some).query("n_verified < inf")["gene"].sample(N_RERUNS, random_state=0):
        kept = ~some.obs_names.isin(dr.get.cells_to_drop(some, gene, "erase_significance"))
        flipped.append(not run_pydeseq2(some[kept].copy(), design).results_df["padj"][gene] < stats.alpha)
    print(f"{sum(flipped)} of {N_RERUNS} sets flip when PyDESeq2 is run again on {some.n_vars:,} genes.")


def first_order(adata: ad.AnnData, symbols: str | None) -> None:
    """Set each search at 1% of cells beside dropping the cells that are most influential to first order."""
    from scipy.stats import hypergeom

    # Mouse symbols are the human ones in another case.
    names = (adata.var_names if symbols is None else adata.var[symbols]).astype(str).str.upper()
    adata = adata[:, ~np.asarray(names.duplicated())].copy()
    adata.var_names = pd.Index(names).unique()
    dr.tl.de_fit(adata, "condition", covariates="total")
    dr.tl.influence(adata)
    tested = (dr.get.de_df(adata)["status"] == "ok").to_numpy()
    genes, go, k, rows = adata.var_names[tested], dr.datasets.go_bp(), max(adata.n_obs // 100, 2), {}
    influence = sparse.csr_array(adata.layers["dr_influence_stat"][:, tested])
    go = go[go["target"].isin(genes)].groupby("source").filter(lambda own: 15 <= len(own) <= 500)
    members = go.groupby("source")["target"].agg(set)

    def scores(enrichment: str, table: pd.DataFrame, sign: int, sets: pd.Index) -> pd.Series:
        if enrichment != "ora":
            return (
                sign
                * getattr(dc.mt, enrichment)(table[["stat"]].fillna(0).T, go[go["source"].isin(sets)])[
                    0
                ].iloc[0]
            )
        targets, own = set(table.index[table["significant"] & (sign * table["stat"] > 0)]), members[sets]
        overlaps = [len(targets & genes) for genes in own]
        return pd.Series(
            -hypergeom.logsf(np.array(overlaps) - 1, len(table), own.map(len), len(targets)), sets
        )

    for enrichment in "ora", "ulm", "gsea":
        dr.tl.gsea_robustness(adata, go, k=k, enrichment=enrichment)
        for search in dr.get.gsea_df(adata).dropna(subset="n_displaced").itertuples():
            sign, ranked = (
                1 if search.direction == "up" else -1,
                dr.get.gsea_ranks(adata, search.direction, k).index,
            )
            in_top = sum(genes.isin(members[name]) for name in ranked[:10])
            rows[enrichment, search.direction] = {"search": search.n_displaced}
            for name, gains in (
                ("on the top sets", sign * influence @ in_top),
                ("on all", influence.power(2).sum(axis=1)),
            ):
                after = scores(
                    enrichment,
                    dr.tl.refit(adata, np.argsort(-gains)[:k])[tested],
                    sign,
                    ranked[:100].sort_values(),
                )
                rows[enrichment, search.direction][name] = (
                    after.sort_index().rank(method="first", ascending=False)[ranked[:10]] > 10
                ).sum()
    show(f"Top ten sets displaced by {k} cells", pd.DataFrame(rows))


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--studies", nargs="+", required=True, choices=["routes", "pydeseq2", "first_order"])
    parser.add_argument("--symbols", help="the var column of gene symbols")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    adata = load(arguments)
    adata.var_names_make_unique()
    studies = {
        "routes": routes,
        "pydeseq2": pydeseq2,
        "first_order": lambda own: first_order(own, arguments.symbols),
    }
    for name in arguments.studies:
        studies[name](adata.copy())


if __name__ == "__main__":
    main()

"""Measure how far predictions and verified flips can be trusted, and compare models and searches."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
from common import data_parser, load, show

import droprobust as dr

MAX_FRACTION = 0.02


def predictions(adata: ad.AnnData) -> None:
    """Compare predictions with refits, for each outcome."""
    table = dr.get.robustness_df(adata)
    changes = dr.get.fidelity_df(adata, table["outcome"].unique())
    # Towards the flip: a mix of signs would flatter the correlation.
    toward = changes[["change_predicted", "change_refitted"]].mul(changes["direction"], axis=0)
    groups = toward.groupby([changes["outcome"], changes["n_dropped"]], sort=False)
    show(
        "Correlation of predicted and refitted change", groups.apply(lambda g: g.corr().iloc[0, 1]).unstack()
    )
    show(
        "Median of refitted over predicted change",
        groups.apply(lambda g: (g.iloc[:, 1] / g.iloc[:, 0]).median()).unstack(),
    )

    predicted, verified = np.isfinite(table["n_predicted"]), np.isfinite(table["n_verified"])
    shares = {
        "predicted": predicted,
        "verified": verified,
        "verified with no more cells than predicted": (table["n_verified"] <= table["n_predicted"]).where(
            predicted
        ),
        "verified size over predicted": (table["n_verified"] / table["n_predicted"]).where(
            predicted & verified
        ),
        "leaves a group without counts": table["zero_group_after"].where(verified),
    }
    show(
        "Shares of results", pd.DataFrame(shares).astype(float).groupby(table["outcome"], sort=False).mean().T
    )


def flipped(outcome: str, before: pd.Series, after: pd.Series) -> bool:
    effect = np.sign(before["log2fc"]) * after["log2fc"]
    return {
        "flip_sign": effect < 0,
        "shrink_below_threshold": effect < 2,
        "increase_above_threshold": effect > 2,
        "erase_significance": not (after["significant"] and effect > 0),
        "bestow_significance": after["significant"] and effect > 0,
        "flip_sign_with_significance": after["significant"] and effect < 0,
    }[outcome]


def sample_of(adata: ad.AnnData, column: str, n_each: int) -> pd.DataFrame:
    table = dr.get.robustness_df(adata)
    return table[np.isfinite(table[column])].sample(frac=1, random_state=0).groupby("outcome").head(n_each)


def predicted_sets(adata: ad.AnnData, n_each: int) -> None:
    """Refit the very sets that the prediction names, with dispersions and the cutoff held."""
    cutoff, rows = dr.get.settings(adata)["stat_cutoff"], []
    for (outcome, n), chosen in sample_of(adata, "n_predicted", n_each).groupby(["outcome", "n_predicted"]):
        found = dr.get.fidelity_df(adata, outcome, n_dropped=int(n), genes=chosen["gene_position"])
        for gene in found.itertuples():
            value = gene.value_before + gene.change_refitted
            before, after = (
                {"log2fc": gene.value_before},
                {"log2fc": value, "significant": abs(value) > cutoff},
            )
            rows.append((outcome, flipped(outcome, pd.Series(before), pd.Series(after))))
    show("Predicted sets that flip", pd.DataFrame(rows).groupby(0)[1].agg(["sum", "size", "mean"]))


def reruns(adata: ad.AnnData, n_each: int) -> None:
    """Run the whole analysis again without each of a sample of verified sets."""
    before, rows = dr.get.de_df(adata), []
    for row in sample_of(adata, "n_verified", n_each).itertuples():
        cells = dr.get.cells_to_drop(adata, row.gene_position, row.outcome, as_positions=True)
        after = dr.tl.refit(adata, cells, reestimate=True).iloc[row.gene_position]
        rows.append((row.outcome, flipped(row.outcome, before.iloc[row.gene_position], after)))
    show("Verified flips that survive a rerun", pd.DataFrame(rows).groupby(0)[1].agg(["sum", "size"]))


def models(adata: ad.AnnData, donor: str) -> None:
    """Compare the cell-level model with paired pseudobulk."""
    dr.tl.de_fit(adata, "condition", pseudobulk=donor, covariates=donor, key_added="bulk")
    dr.tl.drop_robustness(adata, outcomes="flip_significance", max_fraction=MAX_FRACTION, key="bulk")
    for key in "dr", "bulk":
        dr.tl.drop_robustness(adata, outcomes="flip_significance", drop_by=donor, key=key)
    for drop_by in None, donor:
        show(
            f"Dropping {drop_by or 'cells'}",
            dr.get.compare(adata, drop_by=drop_by).filter(like="significance", axis=0),
        )
    both = np.flatnonzero(dr.get.de_df(adata)["significant"] & dr.get.de_df(adata, key="bulk")["significant"])
    for key in "dr", "bulk":
        dr.tl.influence(adata, genes=both, key=key)
    cells, bulk = (adata.obsm[f"{key}_influence_stat"] for key in ("dr", "bulk"))
    sign = np.sign(dr.get.de_df(adata)["log2fc"].to_numpy()[both])
    tops = [(values * sign).rank(ascending=False) <= 10 for values in (cells, bulk)]
    agreement = {
        "genes significant in both": len(both),
        "median correlation of influences": cells.corrwith(bulk).median(),
        "median shared of the 10 most influential cells": (tops[0] & tops[1]).sum().median(),
        "rank correlation of n_flips": adata.obs["dr_n_flips"].corr(
            adata.obs["bulk_n_flips"], method="spearman"
        ),
    }
    show("Do the same cells matter?", pd.Series(agreement))


def small_groups(adata: ad.AnnData) -> None:
    """Test random cells of one condition against the rest of it, where no gene truly differs."""
    same = adata[adata.obs["condition"].cat.codes == 0].copy()
    rng, rows = np.random.default_rng(0), {}
    for n in 6, 20, 50, 200, same.n_obs // 2:
        same.obs["random"] = rng.permutation(same.n_obs) < n
        for test in "wald_sandwich", "wald_fisher", "lr", "ql_f":
            with warnings.catch_warnings(action="ignore"):
                dr.tl.de_fit(same, "random", test=test)
            table = dr.get.de_df(same).query("status == 'ok'")
            rows[n, test] = {
                "p < 0.001": (table["pval"] < 0.001).mean() * 100,
                "significant": table["significant"].sum(),
                "of those, se_suspect": (table["significant"] & table["se_suspect"]).sum(),
                "zero groups' least log10 p": np.log10(table["pval"][table["zero_group"]].min()),
            }
    show(
        f"False calls among {len(table):,} genes and {same.n_obs:,} cells (p < 0.001 in %)",
        pd.DataFrame(rows).T,
    )


def searches(adata: ad.AnnData, symbols: str | None) -> None:
    """Count the top GO sets that each method displaces."""
    found = {}
    for method in "greedy", "greedy_sign", "margin":
        dr.tl.gsea_robustness(adata, dr.datasets.go_bp(), gene_symbols=symbols, method=method)
        found[method] = dr.get.gsea_df(adata).set_index(["direction", "k"])["n_displaced"]
    show("Top ten sets displaced", pd.DataFrame(found).T)


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument(
        "--studies",
        nargs="+",
        required=True,
        choices=["predictions", "reruns", "models", "groups", "searches"],
    )
    parser.add_argument("--test", default="wald_sandwich")
    parser.add_argument("--donor", default="donor", help="the obs column that pairs the groups")
    parser.add_argument("--symbols", help="the var column of gene symbols")
    parser.add_argument("--reruns", type=int, default=20, help="reruns for each outcome")
    arguments = parser.parse_args()
    adata, studies = load(arguments), set(arguments.studies)
    if "groups" in studies:
        small_groups(adata)
    dr.tl.de_fit(adata, "condition", covariates="total", test=arguments.test)
    if studies & {"predictions", "reruns", "models"}:
        dr.tl.drop_robustness(adata, max_fraction=MAX_FRACTION)
    if "predictions" in studies:
        predictions(adata)
        predicted_sets(adata, 500)
    if "models" in studies:
        models(adata, arguments.donor)
    if "searches" in studies:
        searches(adata, arguments.symbols)
    if "reruns" in studies:
        reruns(adata, arguments.reruns)


if __name__ == "__main__":
    main()

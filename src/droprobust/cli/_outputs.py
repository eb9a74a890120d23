"""The tables, figures and summary that a run gives."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import anndata as ad
import pandas as pd

import droprobust as dr
from droprobust._dropping.outcomes import PAIRS, select_outcomes
from droprobust._genesets.contest import DIRECTIONS
from droprobust.cli._flags import Options, units_to_drop
from droprobust.get._tables import to_tsv

# Each output's file name, and what makes its table or draws its figure.
Outputs = dict[str, Callable[..., Any]]


def list_outputs(options: Options) -> Outputs:
    outcomes = select_outcomes(options.get("outcomes"))
    headline = "flip_significance" if set(outcomes) & set(PAIRS["flip_significance"]) else outcomes[0]
    figure = partial(partial, show=False)
    outputs: Outputs = {
        "de.tsv": lambda adata: dr.get.de_df(adata).rename_axis("gene"),
        "cells.tsv": dr.get.cells_df,
        "diagnostics.png": figure(dr.pl.diagnostics),
    }
    for drop_by in units_to_drop(options):
        own: Outputs = {
            "summary.tsv": dr.get.summary,
            "robustness.tsv": dr.get.robustness_df,
            "volcano.png": figure(dr.pl.volcano, outcome=headline),
            "volcano_all.png": figure(dr.pl.volcano, outcome="all", labels=0),
            "robustness_curve.png": figure(dr.pl.robustness_curve),
        }
        if drop_by is not None:
            own |= {"influence.tsv": dr.get.donor_df, "influence.png": figure(dr.pl.donor_influence)}
        if "gene_sets" in options:
            own |= {
                "gsea.tsv": dr.get.gsea_df,
                "gsea_sets.tsv": dr.get.gsea_sets_df,
                "gsea_ranks.tsv": partial(_by_search, dr.get.gsea_ranks),
                "gsea_cells.tsv": partial(_by_search, _dropped_cells),
            }
            for direction in options.get("directions", DIRECTIONS):
                own[f"rank_shift_{direction}.png"] = figure(dr.pl.rank_shift, direction=direction)
        suffix = "" if drop_by is None else "_by_" + re.sub(r"[^\w-]", "_", drop_by)[:40]
        outputs |= {
            name.replace(".", f"{suffix}."): partial(make, drop_by=drop_by) for name, make in own.items()
        }
    return outputs


def _dropped_cells(adata: ad.AnnData, direction: str, k: int, *, drop_by: str | None) -> pd.DataFrame:
    found = dr.get.gsea_cells(adata, direction, k, drop_by=drop_by, as_positions=True).to_numpy()
    return pd.DataFrame({"cell_position": found}, adata.obs_names[found].rename("cell"))


def _by_search(
    table: Callable[..., pd.DataFrame], adata: ad.AnnData, drop_by: str | None
) -> pd.DataFrame | None:
    """Stack a table over the directions that have a ranking, and their budgets."""
    searches = dr.get.gsea_df(adata, drop_by=drop_by).query("status != 'no_targets'")
    tables = {
        (row.direction, row.k): table(adata, row.direction, row.k, drop_by=drop_by)
        for row in searches.itertuples()
    }
    return pd.concat(tables, names=["direction", "k"]) if tables else None


def write_output(made: Any, path: Path) -> bool:
    import matplotlib.pyplot as plt

    if isinstance(made, pd.DataFrame):
        path.write_text(
            to_tsv(made.reset_index(drop=made.index.names == [None])), encoding="utf-8", newline=""
        )
    elif made is not None:
        figure = (made[0] if isinstance(made, list) else made).figure
        try:
            figure.savefig(path, dpi=150)
        finally:
            plt.close(figure)
    return made is not None


def print_summary(adata: ad.AnnData, options: Options) -> None:
    for drop_by in units_to_drop(options):
        noun = "cells" if drop_by is None else f"levels of {drop_by}"
        tables = {f"Genes that flip when {noun} are dropped": dr.get.summary(adata, drop_by=drop_by)}
        if "gene_sets" in options:
            searches = dr.get.gsea_df(adata, drop_by=drop_by).set_index("direction")
            tables[f"Top gene sets displaced when {noun} are dropped"] = searches
        for title, table in tables.items():
            print(
                f"\n{title}\n{table.to_string(float_format='{:.0f}'.format, na_rep='-', index_names=False)}"
            )

"""The report's tables, in the reader's words."""

import base64
import gzip
import json
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust import get
from droprobust._messages import listed
from droprobust._store.stored import OF_DIAGNOSIS

NO_FLIP = "no flip found"
N_DONORS = 10
# The columns of `verdict_df`, and their headings.
VERDICT_COLUMNS = {
    "gene": "Gene",
    "verdict": "Verdict",
    "log2fc": "log₂ fold change",
    "padj": "Adjusted p",
    "n_erase": "Cells that erase it",
    "expected_erase": "Expected of clean data",
    "reason": "Reason",
}


class Table(NamedTuple):
    """Text to show."""

    headings: list[str]
    rows: list[list[str]]


def _table(columns: dict[str, Iterable[object]]) -> Table:
    return Table(list(columns), [list(map(str, row)) for row in zip(*columns.values(), strict=True)])


def _number(value: float, form: str = ".0f") -> str:
    return "" if np.isnan(value) else NO_FLIP if np.isinf(value) else format(value, form)


def shown_rows(genes: pd.DataFrame) -> list[list[str]]:
    return [
        [
            str(gene.gene),
            gene.verdict,
            f"{gene.log2fc:.2f}",
            f"{gene.padj:.2g}",
            _number(gene.n_erase),
            _number(gene.expected_erase),
            gene.reason,
        ]
        for gene in genes.itertuples()
    ]


def packed_rows(genes: pd.DataFrame) -> str:
    """Compress all rows for the page's script, which sorts, searches and saves them."""
    text = json.dumps(shown_rows(genes), separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), mtime=0)).decode()


def baselines(table: pd.DataFrame) -> Table:
    return _table(
        {
            "Genes": table["check"],
            "Number": [f"{n:,.0f}" for n in table["n_genes"]],
            "Share of the significant": [_number(share, ".0%") for share in table["share"]],
            "In clean data": [_number(share, ".0%") for share in table["share_twin"]],
        }
    )


def suspects(table: pd.DataFrame) -> Table:
    donors = {"Donor": table["donor"]} if "donor" in table else {}
    genes = [
        ", ".join(names.split(", ")[:8]) + ", …" * (n > 8)
        for names, n in zip(table["genes"], table["n_genes"], strict=True)
    ]
    return _table(
        {
            "Cell": table.index,
            "Group": table["group"],
            **donors,
            "Genes carried": table["n_genes"],
            "Which": genes,
        }
    )


def donors(adata: AnnData, genes: pd.DataFrame, donor: str, key: str) -> Table:
    by_gene = get.donor_df(adata, drop_by=donor, key=key + OF_DIAGNOSIS)
    table = by_gene.groupby("level").agg(n_cells=("n_cells", "first"), n_erased=("erased", "sum"))
    carried = genes[genes["verdict"] == "one_donor"].groupby("worst_donor")["gene"].agg(list)
    table["genes"] = [carried.get(name, []) for name in table.index]
    table = (
        table.assign(n_carried=table["genes"].map(len))
        .sort_values(["n_carried", "n_erased"], ascending=False)
        .head(N_DONORS)
    )
    return _table(
        {
            "Donor": table.index,
            "Cells": [f"{n:,}" for n in table["n_cells"]],
            "Genes erased without it": map(_number, table["n_erased"]),
            "Genes that rest on it": table["n_carried"],
            "Such as": [listed(names, 5) for names in table["genes"]],
        }
    )


def gene_sets(table: pd.DataFrame) -> Table:
    return _table(
        {
            "Direction": table["direction"],
            "Rank": table["rank"],
            "Gene set": table["gene_set"],
            "Cells that erase it": [_number(n) or "not significant" for n in table["n_erase"]],
            "Genes that moved": [listed(names.split(", "), 6) for names in table["genes_moved"]],
            "Cells that displace it": map(_number, table["n_verified"]),
        }
    )


def displaced(table: pd.DataFrame) -> Table:
    table = table.dropna(subset="n_displaced")
    return _table(
        {
            "Direction": table["direction"],
            "Cells dropped, at most": table["k"],
            "Top sets displaced": map(_number, table["n_displaced"]),
            "Of those, by near-duplicates": map(_number, table["n_near_duplicates"]),
            "Displaced by random cells": [_number(n, ".1f") for n in table["n_displaced_random"]],
        }
    )

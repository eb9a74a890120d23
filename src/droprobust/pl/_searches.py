"""Choose and describe the gene-set searches that a figure shows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from anndata import AnnData

from droprobust import get
from droprobust._input import parameters
from droprobust._messages import InputError, unknown
from droprobust.pl import _text as text

if TYPE_CHECKING:
    pass


NO_RANKING = "No significant gene of this direction is in any set, so there is no ranking."
CAVEATS = {
    "not_significant": "Not all top sets are significant: ranks are partly noise",
    "tied": "The last top set is tied with the next",
}


def searches(adata: AnnData, direction: str, k: int | None, drop_by: str | None, key: str) -> pd.DataFrame:
    """Return the rows of ``gsea_df`` for a direction, at one budget or by ascending budget."""
    table = get.gsea_df(adata, drop_by=drop_by, key=key)
    rows = table[table["direction"] == direction]
    if rows.empty:
        raise InputError(unknown("or unsearched direction", direction, table["direction"].unique()))
    if k is not None and parameters.whole_number("k", k, 1) not in rows["k"].tolist():
        raise InputError(f"k={k!r} was not searched. Choose from {rows['k'].tolist()}.")
    return rows if k is None else rows[rows["k"] == k]


def what_was_dropped(search: pd.Series, drop_by: str | None) -> str:
    if not search["n_dropped"]:
        return f"no displacement found within {text.counted(search['k'], drop_by)}"
    if drop_by is not None and search["n_dropped"] <= 3:
        return f"without {drop_by} {search['dropped']}"
    return f"without {text.counted(search['n_dropped'], drop_by)}"


def caveat(search: pd.Series) -> str:
    """Return a line for a title, if the ranking is not to be trusted."""
    return f"\n{CAVEATS[search['status']]}" if search["status"] in CAVEATS else ""

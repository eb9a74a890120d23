"""Tidy tables of what the tools stored."""

from droprobust.get._de import de_df
from droprobust.get._describe import describe_cells
from droprobust.get._gsea import gsea_cells, gsea_df, gsea_ranks, gsea_set_cells, gsea_sets_df
from droprobust.get._robustness import cells_to_drop, donor_df, robustness_df
from droprobust.get._settings import settings
from droprobust.get._summary import compare, summary

__all__ = [
    "cells_to_drop",
    "compare",
    "de_df",
    "describe_cells",
    "donor_df",
    "gsea_cells",
    "gsea_df",
    "gsea_ranks",
    "gsea_set_cells",
    "gsea_sets_df",
    "robustness_df",
    "settings",
    "summary",
]

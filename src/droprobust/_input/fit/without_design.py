"""Check a request for a test on normalised values, and read them as scanpy would."""

import pandas as pd

from droprobust._input.columns import as_labels, column, gene_mask
from droprobust._input.data import Data, Source
from droprobust._input.fit.arguments import USUAL_MIN_CELLS, Request, plain_parameters
from droprobust._input.fit.prepared import Prepared
from droprobust._input.fit.selection import (
    choose_cells,
    gene_status,
    log_base,
    read_values,
    require_replicates,
)
from droprobust._messages import sentence

KEPT_PARAMETERS = ("groupby", "layer", "use_raw", "fdr", "lfc_null")


def prepare_without_design(data: Data, request: Request) -> Prepared:
    plain = plain_parameters(request)
    source, obs = data.source(request.layer, use_raw=request.use_raw).checked(), data.obs
    genes = gene_mask(source.var, request.mask_var)
    cells, comparison = choose_cells(_with_the_rest_labelled(obs, request), request)
    require_replicates(request, comparison, comparison.in_group, "cells")
    counts = read_values(source, cells)

    min_cells = 0 if request.min_cells is USUAL_MIN_CELLS else plain["min_cells"]
    params = {
        **{name: plain[name] for name in KEPT_PARAMETERS},
        **comparison.params,
        "min_cells": min_cells,
        "contrast": "groups",
        "test": request.test,
        "tie_correct": bool(request.tie_correct),
        "log_base": log_base(source),
        "mean_of_logs": True,
    }
    return Prepared(
        source=source,
        cells=cells,
        in_group=comparison.in_group,
        counts=counts,
        status=gene_status(counts, genes, min_cells, by_total=False),
        params=params,
        labelling=[request.groupby],
        doubts=_doubts(source, counts.faults, request),
    )


def _with_the_rest_labelled(obs: pd.DataFrame, request: Request) -> pd.DataFrame:
    """In scanpy, the rest includes the cells that have no label."""
    values = column(obs, request.groupby)
    labels = as_labels(values)
    asked = request.reference == "rest" and "rest" not in labels.categories
    against_rest = asked or (request.reference is None and len(labels.categories) > 2)
    if values.notna().all() or not against_rest or request.group is None:
        return obs
    filled = (
        labels.add_categories("no label").fillna("no label")
        if "no label" not in labels.categories
        else labels.fillna("no label")
    )
    return obs.assign(**{request.groupby: filled})


def _doubts(source: Source, faults: dict[str, float], request: Request) -> list[str]:
    if "negative" in faults:
        problem = "holds negative values, so it looks scaled: fold changes will be missing or meaningless"
    elif "fractional" not in faults:
        problem = "holds whole numbers, so it looks like raw counts: deeper cells will seem to express more"
    else:
        return []
    return [
        f"{sentence(source.name)} {problem}. `test={request.test!r}` is for normalised, logged values, as "
        "from `sc.pp.normalize_total` and `sc.pp.log1p`."
    ]

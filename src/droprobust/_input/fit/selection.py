"""Which cells and genes take part in a fit."""

import math

import numpy as np
import pandas as pd

from droprobust._input.columns import mask
from droprobust._input.counts.logged import LARGEST_LOG, LOG_BASES, have_one_total, unlogged
from droprobust._input.counts.raw import read_counts
from droprobust._input.counts.scan import Counts, is_numeric_matrix
from droprobust._input.data import Source
from droprobust._input.fit.arguments import Request, refuse_arguments
from droprobust._input.fit.comparison import Comparison, compare
from droprobust._messages import InputError, sentence, warn
from droprobust._model.registry import family_of

NOTHING_TO_FIT = "There are no cells or no genes to fit. Check `mask_obs`, and any filter before it."


def choose_cells(obs: pd.DataFrame, request: Request) -> tuple[np.ndarray, Comparison]:
    """Return the cells to compare; the comparison covers only those."""
    cells = np.flatnonzero(mask(obs, request.mask_obs, "mask_obs", "obs"))
    if not len(cells):
        raise InputError(NOTHING_TO_FIT)
    comparison = compare(obs[request.groupby].iloc[cells], request.groupby, request.group, request.reference)
    return cells[comparison.compared], comparison._replace(in_group=comparison.in_group[comparison.compared])


def read_cells(
    source: Source,
    cells: np.ndarray,
    comparison: Comparison,
    genes: np.ndarray | None,
    *,
    allow_fractional: bool,
) -> tuple[np.ndarray, Comparison, Counts]:
    """Read the counts of ``genes``, by default all, and leave out the cells that have none."""
    if not len(source.var_names):
        raise InputError(NOTHING_TO_FIT)
    in_group = comparison.in_group
    counts = read_counts(source, cells, genes, in_group, allow_fractional=allow_fractional)
    filled = counts.totals > 0
    if not filled.any():
        raise InputError("The chosen cells have no counts at all. Check `layer`, `mask_obs` and `mask_var`.")
    if not filled.all():
        warn(
            f"Left out {(~filled).sum():,} cells that have no "
            f"counts{'' if genes is None else ' in `mask_var`'}."
        )
        cells, in_group = cells[filled], in_group[filled]
        del counts  # or both copies would be held at once
        counts = source.scan(cells, genes, in_group)
    return cells, comparison._replace(in_group=in_group), counts


def read_values(source: Source, cells: np.ndarray) -> Counts:
    """Read values that need not be counts."""
    if not len(source.var_names):
        raise InputError(NOTHING_TO_FIT)
    if not is_numeric_matrix(source.matrix):
        raise InputError(
            f"{sentence(source.name)} holds no numbers. Name the `layer` of normalised, logged values."
        )
    values = source.scan(cells)
    if "missing" in values.faults:
        raise InputError(
            f"{sentence(source.name)} holds NaN or infinite values. Fill them in, or name another `layer`."
        )
    return values


def log_base(source: Source) -> float:
    base = source.adata.uns.get("log1p", {}).get("base")
    return math.e if base is None else float(base)


def evident_base(source: Source) -> float | None:
    """Find the base of the logs as that under which all cells have one total, or from scanpy's mark."""
    some = source.first_cells
    if some.min() >= 0 and some.max() <= LARGEST_LOG:
        for base in LOG_BASES:
            if have_one_total(unlogged(some, base)):
                return float(base)
    return log_base(source) if "log1p" in source.adata.uns else None


def read_logs(source: Source, cells: np.ndarray, request: Request) -> Counts | None:
    """Read the values of a test that takes counts or logs. None if they are counts."""
    if request.allow_fractional or not is_numeric_matrix(source.matrix):
        return None
    values = read_values(source, cells)
    if not values.faults:
        return None
    problem = ""
    # A bulk sample's logs may be negative, and a cell's are so only once they have been scaled.
    if "negative" in values.faults and "bulk" in family_of(request.test).refuses:
        problem = "holds negative values, so it looks scaled, and no longer shows where a gene was seen"
    elif "negative" not in values.faults and source.first_cells.max() > LARGEST_LOG:
        problem = "holds values that are neither whole nor small enough to be logs"
    if problem:
        raise InputError(
            f"{sentence(source.name)} {problem}. `test={request.test!r}` takes raw counts or normalised, "
            "logged values: choose them with `layer` or `use_raw`. For fractional counts, pass "
            "`allow_fractional=True`."
        )
    refuse_arguments(request, ["size_factors"], f"{source.name}, whose values are normalised already")
    return values


def gene_status(counts: Counts, wanted: np.ndarray, min_cells: int, *, by_total: bool) -> np.ndarray:
    # Summed samples no longer tell how many cells a gene was seen in; its total count is the nearest thing.
    seen = counts.gene_totals if by_total else counts.n_seen
    reasons = [~wanted, counts.n_seen == 0, seen < min_cells]
    status = np.select(reasons, ["masked", "no_counts", "too_few_cells"], "ok").astype(object)
    if not (status == "ok").any():
        raise InputError(
            f"No gene is left to test: none of the chosen is seen in {min_cells} cells. Lower `min_cells`, "
            "or widen `mask_var`."
        )
    return status


def require_replicates(request: Request, comparison: Comparison, in_group: np.ndarray, noun: str) -> None:
    for label, n_rows in (comparison.group, in_group.sum()), (comparison.reference, (~in_group).sum()):
        if n_rows >= 2:
            continue
        advice = "Choose a larger group, or widen `mask_obs`."
        if request.pseudobulk is not None:
            advice = (
                f"Check that {request.pseudobulk!r} tells the samples apart; without replicates, leave "
                "`pseudobulk` out."
            )
        raise InputError(
            f"The group {label!r} of {request.groupby!r} is too small to fit: it has {n_rows} of the {noun}, "
            f"so no replicates, and needs at least 2. {advice}"
        )

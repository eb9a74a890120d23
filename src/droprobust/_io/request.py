"""The one place where a fit's input is checked, and turned into arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._io import parameters, samples, sizes
from droprobust._io.columns import annotations, column, mask
from droprobust._io.comparison import Comparison, compare
from droprobust._io.counts import Counts, count_matrix, scan_counts
from droprobust._io.design import build_design, choose_contrast, formula_variables
from droprobust._io.fingerprint import digest_column, digest_names
from droprobust._io.raw_counts import require_counts
from droprobust._messages import examples, warn
from droprobust._model.statistics import TESTS
from droprobust._model.study import Study


@dataclass(frozen=True)
class Request:
    """The arguments of ``de_fit``, unchecked."""

    groupby: str
    group: object
    reference: object
    covariates: str | Sequence[str] | None
    design: str | None
    contrast: Mapping[str, float] | None
    pseudobulk: str | None
    layer: str | None
    mask_obs: Any
    mask_var: Any
    min_cells: int
    size_factors: Any
    dispersion: Any
    pseudocount: float
    test: str | None
    fdr: float
    lfc_null: float
    allow_fractional: bool
    # Whether the rows are samples already; by default their number and depth decide.
    bulk: bool | None = None


class Prepared(NamedTuple):
    """A checked request."""

    study: Study
    counts: Counts
    cells: np.ndarray  # positions in obs
    status: np.ndarray  # of every gene; "ok" where it is to be fitted
    dispersion: np.ndarray | None
    given_sizes: np.ndarray | None
    coefficients: list[str]
    params: dict[str, Any]
    fingerprint: dict[str, Any]


def prepare(adata: AnnData, request: Request) -> Prepared:
    params = _plain_parameters(request)
    obs, var = annotations(adata, "obs"), annotations(adata, "var")
    names = _variable_names(request)
    labelling = [name for name in (request.groupby, request.pseudobulk) if name is not None]
    size_rule = request.size_factors
    normed = isinstance(size_rule, str) and size_rule == "normed_sum"
    watched = [*labelling, *names, *([size_rule] if isinstance(size_rule, str) and not normed else [])]
    digests = [
        digest_column(column(obs, name), as_text=index < len(labelling)) for index, name in enumerate(watched)
    ]
    wanted_genes = mask(var, request.mask_var, "mask_var", "var")
    cells, comparison, counts = _choose_cells(adata, obs, request)

    variables = samples.variables_of(obs[names].iloc[cells])
    sides = pd.Categorical.from_codes(
        comparison.in_group.astype(int), [comparison.reference, comparison.group]
    )
    variables.insert(0, request.groupby, sides)
    sample_of_cell = None
    bulk = request.pseudobulk is None and _is_bulk(request, obs, counts)
    if request.pseudobulk is not None:
        values = obs[request.pseudobulk].iloc[cells]
        sample_of_cell, labels = samples.find_samples(values, request.pseudobulk, comparison.in_group)
        variables = samples.per_sample(variables, sample_of_cell, labels)
    elif bulk:
        sample_of_cell = np.arange(len(cells))
    noun = "cells" if sample_of_cell is None else "samples"
    in_group = (variables[request.groupby] == comparison.group).to_numpy()
    _require_replicates(request, comparison, in_group, noun)
    design = build_design(variables, request.groupby, request.design, noun)
    params["test"] = _choose_test(request, noun)

    row_of_cell = np.arange(len(cells)) if sample_of_cell is None else sample_of_cell
    exposure, given_sizes = counts.totals, None
    if callable(size_rule):
        params["size_function"] = sizes.remember_function(size_rule, np.bincount(row_of_cell, exposure))
    elif not normed:
        given_sizes = sizes.given_sizes(obs, size_rule, cells)
        exposure = sizes.fixed_exposure(given_sizes, counts.totals, row_of_cell)
    study = Study(
        design=design.rows,
        pseudocell_design=design.pseudocells,
        contrast=choose_contrast(design, request.groupby, request.contrast),
        in_group=in_group,
        sample_of_cell=sample_of_cell,
        exposure=exposure,
        normed=normed,
        size_function=size_rule if callable(size_rule) else None,
        pseudocount=params["pseudocount"],
        test=params["test"],
        lfc_null=params["lfc_null"],
    )
    status = _gene_status(
        counts, wanted_genes, params["min_cells"], by_total=len(cells) == study.n_rows and noun == "samples"
    )
    params |= {
        "group": comparison.group,
        "reference": comparison.reference,
        "against_rest": comparison.against_rest,
        "bulk": bulk,
        "size_factors": size_rule
        if isinstance(size_rule, str)
        else "function"
        if callable(size_rule)
        else "array",
        "dispersion": "estimated" if request.dispersion is None else "given",
        "contrast": "groups" if request.contrast is None else "given",
        "covariates": np.array(names, object) if names and request.design is None else None,
    }
    fingerprint = {
        "cells": digest_names(obs.index),
        "genes": digest_names(var.index),
        "counts": counts.digest,
        "columns": np.array(watched, object),
        "column_digests": np.array(digests, object),
        "n_label_columns": len(labelling),
    }
    dispersion = sizes.given_dispersions(var, request.dispersion, np.flatnonzero(status == "ok"))
    params = {name: value for name, value in params.items() if value is not None}
    return Prepared(study, counts, cells, status, dispersion, given_sizes, design.names, params, fingerprint)


def _plain_parameters(request: Request) -> dict[str, Any]:
    if request.test is not None:
        parameters.choice("test", request.test, TESTS)
    return {
        "groupby": request.groupby,
        "design": request.design,
        "pseudobulk": request.pseudobulk,
        "layer": request.layer,
        "min_cells": parameters.whole_number("min_cells", request.min_cells),
        "pseudocount": parameters.number("pseudocount", request.pseudocount),
        "fdr": parameters.number("fdr", request.fdr, 0, 1, open_ends=True),
        "lfc_null": parameters.number("lfc_null", request.lfc_null),
        "allow_fractional": parameters.flag("allow_fractional", request.allow_fractional),
    }


def _variable_names(request: Request) -> list[str]:
    """List the ``obs`` columns of the design, other than ``groupby``."""
    given = request.covariates
    names = [] if given is None else [given] if isinstance(given, str) else list(dict.fromkeys(given))
    if request.design is not None:
        if names:
            raise ValueError("Pass `covariates` or `design`, not both: add the covariates to the formula.")
        return [name for name in formula_variables(request.design) if name != request.groupby]
    if request.groupby in names:
        raise ValueError(
            f"{request.groupby!r} is the `groupby` column and always in the design. Take it out of `covariates`."
        )
    return names


def _choose_cells(
    adata: AnnData, obs: pd.DataFrame, request: Request
) -> tuple[np.ndarray, Comparison, Counts]:
    """Return the cells to fit; the comparison and the counts cover only those."""
    matrix = count_matrix(adata, request.layer)
    cells = np.flatnonzero(mask(obs, request.mask_obs, "mask_obs", "obs"))
    if not len(cells) or not adata.n_vars:
        raise ValueError("There are no cells or no genes to fit. Check `mask_obs`, and any filter before it.")
    comparison = compare(obs[request.groupby].iloc[cells], request.groupby, request.group, request.reference)
    cells, in_group = cells[comparison.compared], comparison.in_group[comparison.compared]
    counts = scan_counts(matrix, cells)
    require_counts(adata, request.layer, counts.faults, allow_fractional=request.allow_fractional)
    filled = counts.totals > 0
    if not filled.any():
        raise ValueError("The chosen cells have no counts at all. Check `layer` and `mask_obs`.")
    if not filled.all():
        warn(f"Left out {(~filled).sum():,} cells that have no counts.")
        cells, in_group = cells[filled], in_group[filled]
        counts = scan_counts(matrix, cells)
    return cells, comparison._replace(in_group=in_group), counts


def _is_bulk(request: Request, obs: pd.DataFrame, counts: Counts) -> bool:
    if request.bulk is not None or not samples.looks_like_bulk(obs, counts.totals):
        return bool(request.bulk)
    warn(
        f"These {len(counts.totals):,} rows look like bulk or pseudobulk samples, and are fitted as samples. For so few "
        "rows use `test='ql_f'`, which is then the default. To say that they are samples and silence this, name a "
        "column with one label a row in `pseudobulk=`."
    )
    return True


def _require_replicates(request: Request, comparison: Comparison, in_group: np.ndarray, noun: str) -> None:
    for label, n_rows in (comparison.group, in_group.sum()), (comparison.reference, (~in_group).sum()):
        if n_rows >= 2:
            continue
        advice = "Choose a larger group, or widen `mask_obs`."
        if request.pseudobulk is not None:
            advice = f"Check that {request.pseudobulk!r} tells the samples apart; without replicates, leave `pseudobulk` out."
        raise ValueError(
            f"The group {label!r} of {request.groupby!r} is too small to fit: it has {n_rows} of the {noun}, so no "
            f"replicates, and needs at least 2. {advice}"
        )


def _choose_test(request: Request, noun: str) -> str:
    test = request.test or ("wald_sandwich" if noun == "cells" else "ql_f")
    if request.lfc_null and TESTS[test].comparison is not None:
        wald = (name for name, candidate in TESTS.items() if candidate.comparison is None)
        raise ValueError(
            f"The test {test!r} has no form for `lfc_null`. Choose a Wald test: {examples(wald)}."
        )
    return test


def _gene_status(counts: Counts, wanted: np.ndarray, min_cells: int, *, by_total: bool) -> np.ndarray:
    # Summed samples no longer tell how many cells a gene was seen in; its total count is the nearest thing.
    seen = counts.gene_totals if by_total else counts.n_seen
    reasons = [~wanted, counts.n_seen == 0, seen < min_cells]
    status = np.select(reasons, ["masked", "no_counts", "too_few_cells"], "ok").astype(object)
    if not (status == "ok").any():
        raise ValueError(
            f"No gene is left to test: none of the chosen is seen in {min_cells} cells. Lower `min_cells`, or widen `mask_var`."
        )
    return status

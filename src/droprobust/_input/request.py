"""The one place where a fit's input is checked, and turned into arrays."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._input import samples, sizes
from droprobust._input.arguments import Request, choose_test, plain_parameters, variable_names
from droprobust._input.columns import annotations, mask, typed_columns
from droprobust._input.comparison import Comparison
from droprobust._input.counts import Counts
from droprobust._input.design import build_design, choose_contrast
from droprobust._input.selection import choose_cells, gene_status
from droprobust._messages import warn
from droprobust._model.glm.study import Study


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
    labelling: list[str]  # the `obs` columns read as labels of groups and samples
    watched: list[str]  # the other columns that the fit read


def prepare(adata: AnnData, request: Request) -> Prepared:
    params = plain_parameters(request)
    obs, var = annotations(adata, "obs"), annotations(adata, "var")
    names = variable_names(request, obs.columns)
    labelling = [name for name in (request.groupby, request.pseudobulk) if name is not None]
    size_rule = request.size_factors
    normed = isinstance(size_rule, str) and size_rule == "normed_sum"
    size_column = [] if normed or not isinstance(size_rule, str) else [sizes.size_column(obs, size_rule)]
    watched = [*names, *size_column]
    typed_columns(obs, [*labelling, *watched])  # refuses a wrong column before the counts are read
    wanted_genes = mask(var, request.mask_var, "mask_var", "var")
    cells, comparison, counts = choose_cells(adata, obs, request)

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
    params["test"] = choose_test(request, noun)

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
    status = gene_status(
        counts, wanted_genes, params["min_cells"], by_total=len(cells) == study.n_rows and noun == "samples"
    )
    params |= {
        "group": comparison.group,
        "reference": comparison.reference,
        "against_rest": comparison.against_rest,
        "bulk": bulk,
        "size_factors": sizes.name_of_rule(size_rule),
        "dispersion": "estimated" if request.dispersion is None else "given",
        "contrast": "groups" if request.contrast is None else "given",
        "covariates": np.array(names, object) if names and request.design is None else None,
    }
    dispersion = sizes.given_dispersions(var, request.dispersion, np.flatnonzero(status == "ok"))
    params = {name: value for name, value in params.items() if value is not None}
    return Prepared(
        study, counts, cells, status, dispersion, given_sizes, design.names, params, labelling, watched
    )


def _is_bulk(request: Request, obs: pd.DataFrame, counts: Counts) -> bool:
    if request.bulk is not None or not samples.looks_like_bulk(obs, counts.totals):
        return bool(request.bulk)
    warn(
        f"These {len(counts.totals):,} rows look like bulk or pseudobulk samples, and are fitted as samples. "
        "For so few rows use `test='ql_f'`, which is then the default. To say that they are samples and "
        "silence this, name a column with one label a row in `pseudobulk=`."
    )
    return True


def _require_replicates(request: Request, comparison: Comparison, in_group: np.ndarray, noun: str) -> None:
    for label, n_rows in (comparison.group, in_group.sum()), (comparison.reference, (~in_group).sum()):
        if n_rows >= 2:
            continue
        advice = "Choose a larger group, or widen `mask_obs`."
        if request.pseudobulk is not None:
            advice = (
                f"Check that {request.pseudobulk!r} tells the samples apart; without replicates, leave "
                "`pseudobulk` out."
            )
        raise ValueError(
            f"The group {label!r} of {request.groupby!r} is too small to fit: it has {n_rows} of the {noun}, "
            f"so no replicates, and needs at least 2. {advice}"
        )

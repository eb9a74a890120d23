"""The one place where a fit's input is checked, and turned into arrays."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._input import samples, sizes
from droprobust._input.arguments import Request, choose_test, chosen_values, plain_parameters, variable_names
from droprobust._input.columns import annotations, gene_mask, typed_columns
from droprobust._input.comparison import Comparison
from droprobust._input.counts import Counts
from droprobust._input.design import build_design, choose_contrast, find_arms
from droprobust._input.design_checks import doubt_design
from droprobust._input.held_design import HeldDesign
from droprobust._input.selection import choose_cells, gene_status, read_cells
from droprobust._input.size_checks import Totals, doubt_sizes
from droprobust._input.source import Source
from droprobust._messages import warn
from droprobust._model.glm.study import Study


class Reading(NamedTuple):
    """What a fit read of an AnnData, whatever its test."""

    source: Source
    cells: np.ndarray  # positions in obs
    counts: Counts
    status: np.ndarray  # of every gene; "ok" where it is to be fitted
    params: dict[str, Any]
    labelling: list[str]  # the `obs` columns read as labels of groups and samples
    watched: list[str]  # the other columns that the fit read


class Prepared(NamedTuple):
    """A checked request for the GLM."""

    reading: Reading
    study: Study
    dispersion: np.ndarray | None
    given_sizes: np.ndarray | None
    coefficients: list[str]
    at: dict[str, Any]  # the values of the variables that the effect depends on
    doubts: list[str]  # warnings that a user's own fit should raise


def prepare(adata: AnnData, request: Request) -> Prepared:
    params = plain_parameters(request)
    source, obs = Source(adata, request.layer, request.use_raw).checked(), annotations(adata, "obs")
    names = variable_names(request, obs.columns)
    labelling = [name for name in (request.groupby, request.pseudobulk) if name is not None]
    rule = sizes.named_rule(obs, request.size_factors)
    watched = [*names, *[request.size_factors] * (isinstance(request.size_factors, str) and rule is None)]
    typed_columns(obs, [*labelling, *watched])  # refuses a wrong column before the counts are read
    at, genes = chosen_values(request, names), gene_mask(source.var, request.mask_var)
    cells, comparison, counts = read_cells(
        source,
        *choose_cells(obs, request),
        genes if rule == "tested_sum" else None,
        allow_fractional=request.allow_fractional,
    )
    fitted = obs.iloc[cells]

    variables, sample_of_cell = _rows(request, fitted, names, comparison, counts)
    noun = "cells" if sample_of_cell is None else "samples"
    in_group = (variables[request.groupby] == comparison.group).to_numpy()
    require_replicates(request, comparison, in_group, noun)
    if request.held is None:
        built = build_design(variables, fitted, request.groupby, request.design, at, noun)
        contrast = choose_contrast(built, request.groupby, request.contrast)
        design = HeldDesign(
            built.rows,
            built.pseudocells,
            contrast,
            built.names,
            find_arms(built, variables, request.groupby, contrast),
        )
        interacting = built.interacting_with(request.groupby) if request.contrast is None else []
        at = {name: np.asarray(built.typical[name]).item() for name in interacting}
        doubts = list(doubt_design(request, built, fitted, comparison.in_group, sample_of_cell))
    else:
        first_cells = (
            slice(None) if sample_of_cell is None else np.unique(sample_of_cell, return_index=True)[1]
        )
        design, doubts = request.held[0].only(request.held[1][first_cells]), []

    sized = sizes.find_sizes(
        obs, request.size_factors, cells, counts, genes, comparison.in_group, sample_of_cell
    )
    params |= comparison.params | {
        "test": choose_test(request, noun),
        "bulk": sample_of_cell is not None and request.pseudobulk is None,
        "size_factors": sizes.name_of_rule(request.size_factors),
        "size_function": sized.function_name,
        "dispersion": "estimated" if request.dispersion is None else "given",
        "contrast": "groups" if request.contrast is None else "given",
        "covariates": np.array(names, object) if names and request.design is None else None,
    }
    study = Study(
        design=design.rows,
        pseudocell_design=design.pseudocells,
        contrast=design.contrast,
        in_group=in_group,
        sample_of_cell=sample_of_cell,
        exposure=sized.exposure,
        normed=sized.normed,
        size_function=request.size_factors if callable(request.size_factors) else None,
        pseudocount=params["pseudocount"],
        test=params["test"],
        lfc_null=params["lfc_null"],
        arm_of_row=design.arm_of_row,
    )
    status = gene_status(
        counts, genes, params["min_cells"], by_total=len(cells) == study.n_rows and noun == "samples"
    )
    dispersion = sizes.given_dispersions(source.var, request.dispersion, np.flatnonzero(status == "ok"))
    totals = Totals(source, fitted, cells, comparison.in_group, counts, genes, sized.exposure)
    doubts += filter(None, [doubt_sizes(totals, rule, params["size_factors"])])
    reading = Reading(source, cells, counts, status, params, labelling, watched)
    return Prepared(reading, study, dispersion, sized.given, design.names, dict(at), doubts)


def _rows(
    request: Request, obs: pd.DataFrame, names: list[str], comparison: Comparison, counts: Counts
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return the variables of each row, and each cell's sample if rows are samples."""
    variables = samples.variables_of(obs[names])
    sides = pd.Categorical.from_codes(
        comparison.in_group.astype(int), [comparison.reference, comparison.group]
    )
    variables.insert(0, request.groupby, sides)
    if request.pseudobulk is None:
        return variables, np.arange(len(obs)) if _is_bulk(request, obs, counts) else None
    sample_of_cell, labels = samples.find_samples(
        obs[request.pseudobulk], request.pseudobulk, comparison.in_group
    )
    return samples.per_sample(variables, sample_of_cell, labels), sample_of_cell


def _is_bulk(request: Request, obs: pd.DataFrame, counts: Counts) -> bool:
    if request.bulk is not None or not samples.looks_like_bulk(obs, counts.totals):
        return bool(request.bulk)
    warn(
        f"These {len(counts.totals):,} rows look like bulk or pseudobulk samples, and are fitted as samples. "
        "For so few rows use `test='ql_f'`, which is then the default. To say that they are samples and "
        "silence this, name a column with one label a row in `pseudobulk=`."
    )
    return True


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
        raise ValueError(
            f"The group {label!r} of {request.groupby!r} is too small to fit: it has {n_rows} of the {noun}, "
            f"so no replicates, and needs at least 2. {advice}"
        )

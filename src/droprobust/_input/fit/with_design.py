"""Check a request for a test with a design, and turn it into arrays."""

import numpy as np
import pandas as pd

from droprobust._input.columns import gene_mask, typed_columns
from droprobust._input.counts.scan import Counts
from droprobust._input.data import Data
from droprobust._input.design import samples, sizes
from droprobust._input.design.checks import doubt_design
from droprobust._input.design.held import HeldDesign, describe_contrast
from droprobust._input.design.matrix import build_design, choose_contrast, find_arms
from droprobust._input.design.size_checks import Totals, doubt_sizes
from droprobust._input.fit.arguments import (
    Request,
    choose_test,
    chosen_values,
    plain_parameters,
    variable_names,
)
from droprobust._input.fit.comparison import Comparison
from droprobust._input.fit.prepared import Prepared
from droprobust._input.fit.selection import choose_cells, gene_status, read_cells, require_replicates
from droprobust._messages import warn
from droprobust._model.glm.study import Study


def prepare_with_design(data: Data, request: Request) -> Prepared:
    params = plain_parameters(request)
    source, obs = data.source(request.layer, use_raw=request.use_raw).checked(), data.obs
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
        built = build_design(variables, fitted, request.groupby, formula=request.design, at=at, noun=noun)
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
        obs,
        request.size_factors,
        cells=cells,
        counts=counts,
        genes=genes,
        in_group=comparison.in_group,
        sample_of_cell=sample_of_cell,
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
    if request.contrast is not None and study.orientation <= 0:
        params["effect"] = describe_contrast(design.names, design.contrast, obs)
    status = gene_status(
        counts, genes, params["min_cells"], by_total=len(cells) == study.n_rows and noun == "samples"
    )
    dispersion = sizes.given_dispersions(source.var, request.dispersion, np.flatnonzero(status == "ok"))
    totals = Totals(
        source=source,
        obs=fitted,
        cells=cells,
        in_group=comparison.in_group,
        counts=counts,
        genes=genes,
        exposure=sized.exposure,
    )
    doubts += filter(None, [doubt_sizes(totals, rule, params["size_factors"])])
    return Prepared(
        source=source,
        cells=cells,
        in_group=comparison.in_group,
        counts=counts,
        status=status,
        params=params,
        labelling=labelling,
        watched=watched,
        doubts=doubts,
        study=study,
        dispersion=dispersion,
        given_sizes=sized.given,
        coefficients=design.names,
        at=dict(at),
    )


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
        f"These {len(counts.totals):,} observations look like bulk or pseudobulk samples, and are fitted as "
        "samples. "
        "For so few use `test='ql_f'`, which is then the default. To say that they are samples and "
        "silence this, name a column with one label for each in `pseudobulk=`."
    )
    return True

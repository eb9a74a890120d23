"""The arguments of a fit, and the checks that need no data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from droprobust._input import parameters
from droprobust._input.formula import formula_variables
from droprobust._messages import examples
from droprobust._model.glm.statistics import TESTS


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


def plain_parameters(request: Request) -> dict[str, Any]:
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


def variable_names(request: Request, columns: Collection[str]) -> list[str]:
    """List the ``obs`` columns of the design, other than ``groupby``."""
    names = [] if request.covariates is None else parameters.names("covariates", request.covariates)
    if request.design is not None:
        if names:
            raise ValueError("Pass `covariates` or `design`, not both: add the covariates to the formula.")
        return [name for name in formula_variables(request.design, columns) if name != request.groupby]
    if request.groupby in names:
        raise ValueError(
            f"{request.groupby!r} is the `groupby` column and always in the design. Take it out of "
            "`covariates`."
        )
    return names


def choose_test(request: Request, noun: str) -> str:
    test = request.test or ("wald_sandwich" if noun == "cells" else "ql_f")
    if request.lfc_null and TESTS[test].comparison is not None:
        wald = (name for name, candidate in TESTS.items() if candidate.comparison is None)
        raise ValueError(
            f"The test {test!r} has no form for `lfc_null`. Choose a Wald test: {examples(wald)}."
        )
    return test

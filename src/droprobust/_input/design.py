"""The design matrix, the pseudocells' rows and the contrast, from covariates or a formula."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from droprobust._input.columns import is_numeric
from droprobust._input.formula import factor_variables, made_categorical
from droprobust._input.parameters import number, require_memory
from droprobust._messages import examples, unknown
from droprobust._model.glm.basis import dependent_columns

MAX_LEVELS = 1000
# Checking and whitening a design hold about this many copies of it.
DESIGN_COPIES = 5


class DesignMatrix(NamedTuple):
    """The rows' design, and the two pseudocells': the reference's, then the group's."""

    rows: np.ndarray
    pseudocells: np.ndarray
    names: list[str]
    terms: list[str]  # the term that each column belongs to


def build_design(variables: pd.DataFrame, groupby: str, formula: str | None, noun: str) -> DesignMatrix:
    """Build and check the design. ``variables[groupby]`` has two categories, the reference first."""
    categorical = set() if formula is None else made_categorical(formula)
    n_coefficients = 1
    for name, values in variables.items():
        if is_numeric(values) and name not in categorical:
            n_coefficients += 1
            continue
        n_coefficients += values.nunique() - 1
        _refuse_identifier(str(name), values.nunique(), len(values), noun)
    require_memory(
        DESIGN_COPIES * 8 * len(variables) * n_coefficients,
        f"A design of {len(variables):,} {noun} and {n_coefficients:,} coefficients",
        "Leave out the covariate with the most levels, or sum the cells with `pseudobulk=`.",
    )
    design = _additive(variables, groupby) if formula is None else _from_formula(variables, groupby, formula)
    _require_estimable(design, groupby, noun)
    return design


def choose_contrast(design: DesignMatrix, groupby: str, weights: Mapping[str, float] | None) -> np.ndarray:
    if weights is None:
        contrast = design.pseudocells[1] - design.pseudocells[0]
        if not contrast.any():
            raise ValueError(
                f"The design gives both groups the same row, so there is no effect to test. Add {groupby!r} "
                f"to the formula as a main effect, or pass a `contrast` of {examples(design.names, 10)}."
            )
        return contrast
    if not isinstance(weights, Mapping):
        raise ValueError(
            f"`contrast` must map coefficient names to weights. They are {examples(design.names, 10)}."
        )
    contrast = np.zeros(len(design.names))
    for name, weight in weights.items():
        if name not in design.names:
            raise ValueError(
                f"{unknown('coefficient', name, design.names)} The design has {examples(design.names, 20)}."
            )
        contrast[design.names.index(name)] = number(f"contrast[{name!r}]", weight, -np.inf)
    if not contrast.any():
        raise ValueError("`contrast` is all zero. Give at least one coefficient a weight.")
    return contrast


def _refuse_identifier(name: str, n_levels: int, n_rows: int, noun: str) -> None:
    # A level for each sample is usually the donor, for which the error on confounding has better advice.
    if n_levels > MAX_LEVELS or (noun == "cells" and n_levels > 0.9 * n_rows):
        raise ValueError(
            f"The covariate {name!r} has {n_levels:,} levels for {n_rows:,} {noun}, like a barcode or "
            "another identifier, and each level would take a coefficient. Leave it out, or if it holds "
            "numbers convert it with `.astype(float)`."
        )


def _pseudocells(variables: pd.DataFrame, groupby: str, discrete: set[str]) -> pd.DataFrame:
    """Give each group a typical row: the median of numbers, and the commonest level with ties by label."""
    typical: dict[Any, Any] = {}
    for name, values in variables.items():
        if name == groupby:
            typical[name] = pd.Categorical.from_codes([0, 1], dtype=values.dtype)
        elif is_numeric(values) and name not in discrete:
            typical[name] = [values.median()] * 2
        else:
            counts = values.value_counts()
            typical[name] = pd.Series(
                [min(counts.index[counts == counts.max()], key=str)] * 2, dtype=values.dtype
            )
    return pd.DataFrame(typical)


def _additive(variables: pd.DataFrame, groupby: str) -> DesignMatrix:
    """Code the columns as formulaic would. Going through a formula would evaluate their names."""
    both = pd.concat([variables, _pseudocells(variables, groupby, set())], ignore_index=True)
    columns = [("Intercept", "Intercept", np.ones(len(both)))]
    for name, values in both.items():
        if is_numeric(values):
            columns.append((str(name), str(name), values.to_numpy()))
        else:
            columns += [
                (f"{name}[T.{level}]", str(name), values == level) for level in values.cat.categories[1:]
            ]
    names, terms, arrays = zip(*columns, strict=True)
    matrix = np.column_stack(arrays).astype(float)
    return DesignMatrix(matrix[:-2], matrix[-2:], list(names), list(terms))


def _from_formula(variables: pd.DataFrame, groupby: str, formula: str) -> DesignMatrix:
    from formulaic import model_matrix
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            rows = model_matrix(formula, variables, context={}, na_action="ignore")
            spec = rows.model_spec
            discrete = {
                name
                for factor in spec.factors
                if factor.expr in spec.encoder_state
                and spec.encoder_state[factor.expr][0].value == "categorical"
                for name in factor_variables(factor, variables.columns)
            }
            # Among the other rows, since a term such as I(x / x.max()) reads the whole column.
            both = pd.concat([variables, _pseudocells(variables, groupby, discrete)], ignore_index=True)
            pseudocells = spec.get_model_matrix(both, context={}).iloc[-2:]
    except FormulaicError as error:
        raise ValueError(f"Cannot evaluate the formula {formula!r}. {error}") from error
    terms = [str(term) for term, columns in spec.term_indices.items() for _ in columns]
    design = DesignMatrix(np.array(rows, float), np.array(pseudocells, float), list(spec.column_names), terms)
    broken = ~np.isfinite(np.vstack([design.rows, design.pseudocells])).all(axis=0)
    if broken.any() or not terms:
        raise ValueError(
            f"The formula {formula!r} gives no finite values for "
            f"{examples(np.array(terms)[broken]) or 'any term'}."
        )
    return design


def _require_estimable(design: DesignMatrix, groupby: str, noun: str) -> None:
    n_rows, n_coefficients = design.rows.shape
    dependent = dependent_columns(design.rows)
    terms = [
        term
        for term in dict.fromkeys(np.array(design.terms)[dependent].tolist())
        if term not in {"1", "Intercept"}
    ]
    if len(terms) == 1:
        raise ValueError(
            f"The design is rank-deficient: the term {terms[0]!r} is constant, or has combinations that "
            f"never occur, among the chosen {noun}. Leave it out."
        )
    if dependent.any():
        advice = "Leave one of them out."
        if groupby in terms:
            advice = (
                f"A covariate confounded with {groupby!r} cannot be adjusted for: leave it out. If it is the "
                "donor, name it in `pseudobulk=` instead, or in `drop_by=` later."
            )
        raise ValueError(
            f"The design is rank-deficient: the terms {examples(terms, 10)} are confounded. {advice}"
        )
    if n_rows <= n_coefficients:
        raise ValueError(
            f"The design has no replicates: {n_rows} {noun} for the {n_coefficients} coefficients of "
            f"{examples(dict.fromkeys(design.terms), 10)}, so no dispersion can be estimated. Leave a term "
            f"out, or add {noun}."
        )

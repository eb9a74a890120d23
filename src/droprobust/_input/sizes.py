"""Size factors and dispersions that the user gives."""

import hashlib
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from droprobust._input.columns import Axis, as_floats, is_numeric, per_item
from droprobust._input.parameters import number
from droprobust._messages import examples, logger, unknown
from droprobust._model.glm.layout import SizeFunction
from droprobust._model.glm.study import call_size_function

# A function cannot be stored in an AnnData, so later steps find it here, by what it computes.
_FUNCTIONS: dict[str, SizeFunction] = {}


def _numbers(
    table: pd.DataFrame, value: Any, argument: str, axis: Axis, used: np.ndarray, zero_ok: bool
) -> np.ndarray:
    values = per_item(table, value, argument, axis).iloc[used]
    if not is_numeric(values):
        raise ValueError(f"`{argument}` must hold numbers, not {values.dtype}.")
    numbers = as_floats(values)
    wrong = ~np.isfinite(numbers) | (numbers < 0 if zero_ok else numbers <= 0)
    if wrong.any():
        raise ValueError(
            f"`{argument}` must be finite and {'at least' if zero_ok else 'above'} 0, and is not for "
            f"{wrong.sum():,}, such as {examples(values.index[wrong], 3)}. Correct them, or leave them out "
            f"with `mask_{axis}`."
        )
    return numbers


def given_dispersions(var: pd.DataFrame, value: Any, tested: np.ndarray) -> np.ndarray | None:
    if value is None:
        return None
    if isinstance(value, Real):
        return np.full(len(tested), number("dispersion", value))
    return _numbers(var, value, "dispersion", "var", tested, zero_ok=True)


def size_column(obs: pd.DataFrame, name: str) -> str:
    if name not in obs.columns:
        raise ValueError(
            f"{unknown('`obs` column', name, obs.columns)} `size_factors` is a column, an array, a function "
            "or 'normed_sum'."
        )
    return name


def name_of_rule(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "function" if callable(value) else "array"


def given_sizes(obs: pd.DataFrame, value: Any, cells: np.ndarray) -> np.ndarray:
    return _numbers(obs, value, "size_factors", "obs", cells, zero_ok=False)


def fixed_exposure(sizes: np.ndarray, totals: np.ndarray, row_of_cell: np.ndarray) -> np.ndarray:
    """Return each cell's share of its row's size, with the rows' sizes scaled to geometric mean 1."""
    size_of_row = np.zeros(row_of_cell.max() + 1)
    size_of_row[row_of_cell] = sizes
    if len(size_of_row) < len(sizes) and np.array_equal(size_of_row[row_of_cell], sizes):
        logger.info("`size_factors` is constant in each sample, so it is taken as the sample's size.")
        sizes = sizes * totals / np.bincount(row_of_cell, totals)[row_of_cell]
    return sizes / np.exp(np.log(np.bincount(row_of_cell, sizes)).mean())


def remember_function(function: SizeFunction, totals: np.ndarray) -> str:
    """Check a size function, and return the name under which later steps find it."""
    digest = hashlib.sha256()
    for weights in np.ones(len(totals)), np.linspace(0.5, 1, len(totals)):
        try:
            sizes = call_size_function(function, weights, totals)
        except Exception as error:
            raise ValueError(
                "`size_factors` must be a function `(weights, totals) -> sizes` that JAX can trace: use "
                f"`jax.numpy`, and no Python branches on its arguments. It raised {type(error).__name__}: "
                f"{error}"
            ) from error
        if sizes.shape != totals.shape or not (np.isfinite(sizes) & (sizes > 0)).all():
            raise ValueError(
                f"The `size_factors` function must return {len(totals):,} finite, positive sizes, one a row."
            )
        digest.update(sizes.tobytes())
    _FUNCTIONS[digest.hexdigest()] = function
    return digest.hexdigest()


def recall_function(name: str) -> SizeFunction:
    if name not in _FUNCTIONS:
        raise ValueError(
            "This fit used a `size_factors` function, which cannot be stored with it. Its tables can be "
            "read, but to compute more, run `dr.tl.de_fit` again with the function."
        )
    return _FUNCTIONS[name]

"""One gene's weighted negative binomial log-likelihood, and its derivatives.

A row with count y, weight w and log mean η = log size + xᵀβ adds w·ℓ, where up to terms free of η

    ℓ = yη − (y + 1/α) log(1 + αμ),   μ = exp η.

The objective is Σ w·ℓ − |β|² / (2·10⁶).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from droprobust._model.glm.special import log1p

RIDGE = 1e-6
# A dropped row can be extrapolated anywhere, and 0 · inf is not 0.
MAX_LOG_MEAN = 200.0
# Up to here, stored products of columns beat a matrix product.
MAX_COLUMNS_FOR_PRODUCTS = 6


class Design(NamedTuple):
    """The design in the whitened basis."""

    columns: Array  # coefficients × rows
    products: Array | None  # pairs of coefficients × rows
    contrast: Array


class Rows(NamedTuple):
    """What one gene's likelihood sums over."""

    counts: Array
    log_sizes: Array
    weights: Array
    dispersion: Array


def column_products(columns: np.ndarray) -> np.ndarray | None:
    if len(columns) > MAX_COLUMNS_FOR_PRODUCTS:
        return None
    first, second = np.triu_indices(len(columns))
    return columns[first] * columns[second]


def gram(design: Design, weights: Array) -> Array:
    """Σ weight·x·xᵀ."""
    if design.products is None:
        return (design.columns * weights[None, :]) @ design.columns.T
    size = len(design.columns)
    upper = np.triu_indices(size)
    pair = np.zeros((size, size), int)
    pair[upper] = pair.T[upper] = np.arange(len(upper[0]))
    return (design.products @ weights)[pair]


def log_means(design: Design, rows: Rows, beta: Array) -> Array:
    return beta @ design.columns + rows.log_sizes


def means(log_mean: Array) -> Array:
    return jnp.exp(jnp.minimum(log_mean, MAX_LOG_MEAN))


def damping_of(rows: Rows, mean: Array) -> Array:
    return 1 / (1 + rows.dispersion * mean)


def row_scores(rows: Rows, mean: Array) -> Array:
    """∂ℓ/∂η."""
    return (rows.counts - mean) * damping_of(rows, mean)


def score(design: Design, rows: Rows, mean: Array, beta: Array) -> Array:
    """Return the objective's gradient."""
    return design.columns @ (rows.weights * row_scores(rows, mean)) - RIDGE * beta


def observed_information(design: Design, rows: Rows, mean: Array) -> Array:
    """Return minus the objective's Hessian."""
    damping = damping_of(rows, mean)
    return _with_ridge(
        gram(design, rows.weights * mean * damping * damping * (1 + rows.dispersion * rows.counts))
    )


def expected_information(design: Design, rows: Rows, mean: Array) -> Array:
    """Return the observed information's expectation, which differs as the log link is not canonical."""
    return _with_ridge(gram(design, rows.weights * mean * damping_of(rows, mean)))


def _with_ridge(information: Array) -> Array:
    # With huge counts the ridge alone would vanish in rounding, and the Cholesky factor with it.
    ridge = jnp.maximum(RIDGE, 1e-14 * jax.lax.stop_gradient(jnp.trace(information)))
    return information + ridge * np.eye(len(information))


def solve(information: Array, right: Array) -> Array:
    return jax.scipy.linalg.cho_solve(
        (jax.lax.linalg.cholesky(information, symmetrize_input=False), True), right
    )


def objective_gain(design: Design, rows: Rows, beta: Array, baseline: Array) -> Array:
    """Return the objective at ``beta`` less that at ``baseline``, without subtracting large numbers."""
    shift = (beta - baseline) @ design.columns
    sign = jnp.where(shift < 0, -1.0, 1.0)
    larger = means(log_means(design, rows, baseline) + jnp.where(shift < 0, 0.0, shift))
    drop = -larger * jnp.expm1(-sign * shift)
    dispersion = jnp.maximum(rows.dispersion, 1e-30)  # the Poisson limit
    log_ratio = sign * log1p(dispersion * drop / (1 + dispersion * (larger - drop)))
    gains = rows.counts * shift - (rows.counts + 1 / dispersion) * log_ratio
    return rows.weights @ gains - RIDGE / 2 * (beta - baseline) @ (beta + baseline)

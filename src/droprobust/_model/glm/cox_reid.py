"""One gene's maximum-likelihood dispersion, with the Cox-Reid adjustment and the means held."""

from functools import partial
from typing import NamedTuple

import numpy as np

from droprobust._model.glm import likelihood
from droprobust._model.glm.backend import Array, is_traced, iterate, library_of, plain, solve_columns
from droprobust._model.glm.count_table import CountTable
from droprobust._model.glm.likelihood import Design, Means, Rows
from droprobust._model.glm.special import log1p

SMALLEST, LARGEST = 1e-8, 1e8
# A secant step of this relative size leaves an error near 1e-7.
TOLERANCE = 3e-5
MAX_SECANTS, MAX_STEPS = 25, 100


def slope(design: Design, rows: Rows, mean: Array, table: CountTable) -> Array:
    """Differentiate the full log-likelihood less 0.99·½ log det(XᵀWX), in log α."""
    alpha, means = rows.dispersion, Means.of(mean, rows.dispersion)
    # Row by row, since at a small α the two terms nearly cancel.
    terms = rows.weights * log1p(alpha[..., None] * mean) * (1 / alpha)[..., None]
    total = (terms - likelihood.inflated_weights(rows) * means.working).sum(axis=-1) + table.gamma_terms(
        alpha
    )
    change = solve_columns(
        likelihood.expected_information(design, rows, means),
        likelihood.gram(design, rows.weights * means.working * means.working),
    )
    return total + 0.99 / 2 * alpha * likelihood.trace(change)


class _Search(NamedTuple):
    here: Array
    previous: Array
    previous_slope: Array
    low: Array
    high: Array
    n_steps: Array
    done: Array


def maximise_dispersion(design: Design, rows: Rows, mean: Array, average: Array, table: CountTable) -> Array:
    """Find where the slope falls through zero, by secants kept inside a bracket; 0 if it starts below.

    The search begins at the smallest dispersion and goes on to that of ``rows``.
    """
    if not is_traced(average):
        from droprobust._model.glm.loops import find_dispersions

        own = plain(rows.weights, rows.counts, mean), *plain(rows.dispersion, average, table.entries)
        return find_dispersions(*plain(design.columns), *own, table.length.astype(np.intp))
    zero = library_of(average).zeros_like(average)
    start = _Search(zero + SMALLEST, zero, zero, zero + SMALLEST, zero + np.inf, zero.astype(int), zero > 0)
    fixed = rows._replace(squares=None, log_sizes=None), mean, average, table
    return iterate(partial(_advance, design), fixed, start).here


def _advance(design: Design, fixed: tuple[Rows, Array, Array, CountTable], state: _Search) -> _Search:
    xp, here, (rows, mean, average, table) = library_of(state.here), state.here, fixed
    # So scaled, the slope is close to a straight line in the dispersion.
    value = slope(design, rows._replace(dispersion=here), mean, table) * (1 + here * average) ** 2 / here
    low, high = xp.where(value > 0, here, state.low), xp.where(value > 0, state.high, here)
    secant = here - value * (here - state.previous) / (value - state.previous_slope)
    trusted = (secant >= low) & (secant <= xp.minimum(high, 16 * here)) & (state.n_steps < MAX_SECANTS)
    fallback = xp.where(xp.isinf(high), 4 * here, xp.maximum(xp.sqrt(low * high), high / 8))
    following = xp.minimum(xp.where(trusted, secant, fallback), LARGEST)
    following = xp.where(state.n_steps > 0, following, xp.where(value > 0, rows.dispersion, 0))
    # A short step proves little if its secant was drawn through a distant point.
    settled = (xp.abs(following - here) <= TOLERANCE * here) & (xp.abs(here - state.previous) <= 0.05 * here)
    done = settled | (following == 0) | (following == here) | (state.n_steps >= MAX_STEPS)
    return _Search(following, here, value, low, high, state.n_steps + 1, done)

"""One gene's maximum-likelihood dispersion, with the Cox-Reid adjustment and the means held."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from droprobust._model.glm.layout import padded_length
from droprobust._model.glm.likelihood import Design, Rows, damping_of, expected_information, gram, solve
from droprobust._model.glm.special import digamma_rise, log1p

SMALLEST, LARGEST = 1e-8, 1e8
# A secant step of this relative size leaves an error near 1e-7.
TOLERANCE = 3e-5
MAX_SECANTS, MAX_STEPS = 25, 100
COUNTS_AT_ONCE = 16
USUAL_WIDTH = 512


class CountTable(NamedTuple):
    """Each gene's distinct non-zero counts, since gamma functions are too slow to take of them all."""

    entries: Any  # distinct counts × 2: the count and how often it occurs, padded with zeros
    length: Any

    @classmethod
    def of(cls, counts: np.ndarray) -> "CountTable":
        distinct = [np.column_stack(np.unique(row[row > 0], return_counts=True)) for row in counts]
        length = np.array([len(pairs) for pairs in distinct])
        # Two widths, so at most two compilations.
        width = USUAL_WIDTH if length.max() <= USUAL_WIDTH else padded_length(counts.shape[1])
        entries = np.zeros((len(counts), width, 2))
        for gene, pairs in enumerate(distinct):
            entries[gene, : len(pairs)] = pairs
        return cls(entries, length)


def slope(design: Design, rows: Rows, mean: Array, table: CountTable) -> Array:
    """Differentiate the full log-likelihood less 0.99·½ log det(XᵀWX), in log α."""
    alpha = rows.dispersion

    def add_gamma_terms(piece: Array, total: Array) -> Array:
        values, times = jax.lax.dynamic_slice_in_dim(table.entries, piece * COUNTS_AT_ONCE, COUNTS_AT_ONCE).T
        return total + times @ (values - digamma_rise(1 / alpha, values) / alpha)

    working = mean * damping_of(rows, mean)
    total = rows.weights @ (log1p(alpha * mean) * (1 / alpha) - (1 + alpha * rows.counts) * working)
    total = jax.lax.fori_loop(0, -(-table.length // COUNTS_AT_ONCE), add_gamma_terms, total)
    change = solve(expected_information(design, rows, mean), gram(design, rows.weights * working * working))
    return total + 0.99 / 2 * alpha * jnp.trace(change)


class _Search(NamedTuple):
    here: Any
    previous: Any
    previous_slope: Any
    low: Any
    high: Any
    n_steps: Any
    done: Any


def maximise_dispersion(design: Design, rows: Rows, mean: Array, table: CountTable) -> Array:
    """Find where the slope falls through zero, by secants kept inside a bracket; 0 if it starts below.

    The search begins at the smallest dispersion and goes on to that of ``rows``.
    """
    average = rows.weights @ mean / rows.weights.sum()

    def advance(state: _Search) -> _Search:
        here = state.here
        # So scaled, the slope is close to a straight line in the dispersion.
        value = slope(design, rows._replace(dispersion=here), mean, table) * (1 + here * average) ** 2 / here
        low, high = jnp.where(value > 0, here, state.low), jnp.where(value > 0, state.high, here)
        secant = here - value * (here - state.previous) / (value - state.previous_slope)
        trusted = (secant >= low) & (secant <= jnp.minimum(high, 16 * here)) & (state.n_steps < MAX_SECANTS)
        fallback = jnp.where(jnp.isinf(high), 4 * here, jnp.maximum(jnp.sqrt(low * high), high / 8))
        following = jnp.minimum(jnp.where(trusted, secant, fallback), LARGEST)
        following = jnp.where(state.n_steps > 0, following, jnp.where(value > 0, rows.dispersion, 0))
        # A short step proves little if its secant was drawn through a distant point.
        settled = (jnp.abs(following - here) <= TOLERANCE * here) & (
            jnp.abs(here - state.previous) <= 0.05 * here
        )
        done = settled | (following == 0) | (following == here) | (state.n_steps >= MAX_STEPS)
        return _Search(following, here, value, low, high, state.n_steps + 1, done)

    start = _Search(SMALLEST, 0.0, 0.0, SMALLEST, np.inf, 0, False)
    return jax.lax.while_loop(lambda state: ~state.done, advance, start).here

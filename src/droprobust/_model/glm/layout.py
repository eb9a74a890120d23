"""How weights become rows: the one place where cells, donors, pseudobulk and nodes differ.

A layout turns one problem's *moments*, a few numbers for each row, into the rows of its likelihood. The two
rows after the real ones are the pseudocells, and any beyond them are padding.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from droprobust._model.glm.backend import Array, dot, is_traced, library_of
from droprobust._model.glm.likelihood import Rows

SizeFunction = Callable[[Array, Array], Array]
Moments = tuple[Array, ...]


@dataclass(frozen=True)
class Layout:
    """Rows that are cells or whole samples. Their moments are the weight and the count."""

    exposure: Array  # a row's total count, or its given size
    log_exposure: Array
    real: Array  # 1 for rows of data
    pseudocells: Array  # 2 × rows: 1 at each group's pseudocell, if it has one
    pseudocount_shares: Array  # 2 × rows: how each group's pseudocount is spread
    normed: bool = field(metadata={"static": True})
    # A user's function, and the number of real rows.
    size_function: tuple[SizeFunction, int] | None = field(metadata={"static": True})

    def rows(self, moments: Moments, pseudocounts: Array, dispersion: Array) -> Rows:
        weights, counts = moments
        sizes = self._log_sizes(weights, self.exposure, self.log_exposure)
        weights = weights * self.real + _by_group(pseudocounts > 0, self.pseudocells)
        counts = counts + _by_group(pseudocounts, self.pseudocount_shares)
        return Rows(weights, weights * counts, weights * counts * counts, sizes, dispersion)

    def counts(self, moments: Moments) -> Array:
        """Return each row's weighted count, without pseudocounts."""
        return moments[0] * moments[1]

    def pull_back(self, moments: Moments, pseudocounts: Array, gradient: Rows) -> Moments:
        """Turn derivatives in the rows into derivatives in those moments that dropping changes."""
        weights, counts = moments
        counts = counts + _by_group(pseudocounts, self.pseudocount_shares)
        direct = gradient.weights + counts * (gradient.counts + counts * gradient.squares)
        return (
            direct + self._through_sizes(weights, self.exposure, self.log_exposure, gradient.log_sizes)[0],
        )

    def _through_sizes(
        self, weights: Array, exposure: Array, log_exposure: Array, gradient: Array
    ) -> tuple[Array, Array]:
        """Turn derivatives in the log sizes into derivatives in the weights and in the log exposures."""
        if self.size_function is not None:
            import jax

            _, backward = jax.vjp(partial(self._log_sizes, log_exposure=None), weights, exposure)
            in_weights, in_exposure = backward(gradient)
            return in_weights, in_exposure * exposure
        if not self.normed:
            return 0.0, gradient
        in_centre = (-dot(gradient, self.real) / dot(weights, self.real))[..., None]
        return in_centre * self._log_sizes(weights, exposure, log_exposure), gradient + in_centre * weights

    def _log_sizes(self, weights: Array, exposure: Array, log_exposure: Array) -> Array:
        if self.size_function is not None:
            jnp, (function, n_rows) = library_of(weights), self.size_function
            sizes = jnp.where(weights[:n_rows] > 0, function(weights[:n_rows], exposure[:n_rows]), 1.0)
            return jnp.pad(jnp.log(sizes), (0, len(self.real) - n_rows))
        if not self.normed:
            return library_of(weights).broadcast_to(log_exposure, weights.shape)
        return log_exposure - self.real * (dot(weights, log_exposure) / dot(weights, self.real))[..., None]


@dataclass(frozen=True)
class SampleSums(Layout):
    """Rows that are samples, some of whose cells are dropped. Moments are the exposure and the count."""

    def rows(self, moments: Moments, pseudocounts: Array, dispersion: Array) -> Rows:
        weights, exposure, log_exposure, counts = self._samples(moments, pseudocounts)
        return Rows(
            weights, counts, counts * counts, self._log_sizes(weights, exposure, log_exposure), dispersion
        )

    def counts(self, moments: Moments) -> Array:
        return moments[1]

    def pull_back(self, moments: Moments, pseudocounts: Array, gradient: Rows) -> Moments:
        weights, exposure, log_exposure, counts = self._samples(moments, pseudocounts)
        in_log_exposure = self._through_sizes(weights, exposure, log_exposure, gradient.log_sizes)[1]
        in_counts = gradient.counts + 2 * counts * gradient.squares
        return weights * in_log_exposure / (exposure + (1 - weights)), weights * in_counts

    def _samples(self, moments: Moments, pseudocounts: Array) -> tuple[Array, Array, Array, Array]:
        """Return the weights, exposures, their logs, and counts. A sample without cells has weight 0."""
        xp, (exposure, counts) = library_of(pseudocounts), moments
        weights = xp.where(exposure > 0, 1.0, 0.0)
        counts = weights * (counts + _by_group(pseudocounts, self.pseudocount_shares))
        return weights, exposure, xp.log(exposure + (1 - weights)), counts


@dataclass(frozen=True)
class NodeSums(Layout):
    """Rows that are interpolation nodes. Their moments are sums of w, w·y and w·y², and may be negative."""

    def rows(self, moments: Moments, pseudocounts: Array, dispersion: Array) -> Rows:
        weights, counts, squares = moments
        added = _by_group(pseudocounts, self.pseudocount_shares)
        sizes = self._log_sizes(weights, self.exposure, self.log_exposure)
        return Rows(weights + (added > 0), counts + added, squares + added * added, sizes, dispersion)

    def counts(self, moments: Moments) -> Array:
        return moments[1]

    def pull_back(self, moments: Moments, _pseudocounts: Array, gradient: Rows) -> Moments:
        through_sizes = self._through_sizes(moments[0], self.exposure, self.log_exposure, gradient.log_sizes)[
            0
        ]
        return gradient.weights + through_sizes, gradient.counts, gradient.squares


def _by_group(amounts: Array, patterns: Array) -> Array:
    if is_traced(amounts):  # XLA fuses this, and not a product
        return amounts[0] * patterns[0] + amounts[1] * patterns[1]
    return amounts @ patterns


def pad(values: np.ndarray, length: int, fill: float = 0) -> np.ndarray:
    """Pad the last axis."""
    padded = np.full((*values.shape[:-1], length), fill, values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


def padded_length(length: int) -> int:
    """Round up, so that studies of similar size share their kernels."""
    step = max(16, 2 ** (length.bit_length() - 6))
    return -(-length // step) * step

"""The tests. Each is a function of one gene's fit; derivatives and refits follow from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from droprobust._model.glm import likelihood
from droprobust._model.glm.likelihood import Design, Rows, solve

# A variance this many times the contrast's squared length rests on the ridge and not on counts.
RIDGE_ONLY_VARIANCE = 100.0
# Below this, the root of the likelihood ratio has no usable derivative and equals Wald's statistic.
VANISHING_RATIO = 1e-11
# With fewer rows in a group, the sandwich calls too many genes; docs/accuracy.md has the figures.
MIN_ROWS_FOR_SANDWICH = 50


class Fit(NamedTuple):
    """One gene at its optimum."""

    design: Design
    rows: Rows
    beta: Array
    restricted: Array  # the optimum among zero effects, where the test needs it

    @property
    def effect(self) -> Array:
        return self.design.contrast @ self.beta

    def means(self, beta: Array) -> Array:
        return likelihood.means(likelihood.log_means(self.design, self.rows, beta))


def observed_variance(fit: Fit) -> Array:
    information = likelihood.observed_information(fit.design, fit.rows, fit.means(fit.beta))
    return fit.design.contrast @ solve(information, fit.design.contrast)


def expected_variance(fit: Fit) -> Array:
    information = likelihood.expected_information(fit.design, fit.rows, fit.means(fit.beta))
    return fit.design.contrast @ solve(information, fit.design.contrast)


def sandwich_variance(fit: Fit) -> Array:
    """cᵀH⁻¹SH⁻¹c with S = Σ w·g·gᵀ.

    A group with no counts and no pseudocount has no residuals, which the sandwich would take for
    certainty. There the observed information's variance stands in.
    """
    design, rows, mean = fit.design, fit.rows, fit.means(fit.beta)
    direction = solve(likelihood.observed_information(design, rows, mean), design.contrast)
    sandwich = rows.weights @ (likelihood.row_scores(rows, mean) * (direction @ design.columns)) ** 2
    observed = design.contrast @ direction
    return jnp.where(observed > RIDGE_ONLY_VARIANCE * design.contrast @ design.contrast, observed, sandwich)


def likelihood_ratio_root(fit: Fit) -> Array:
    ratio = 2 * likelihood.objective_gain(fit.design, fit.rows, fit.beta, fit.restricted)
    root = jnp.sign(fit.effect) * jnp.sqrt(jnp.maximum(ratio, VANISHING_RATIO))
    return jnp.where(ratio > VANISHING_RATIO, root, fit.effect / jnp.sqrt(observed_variance(fit)))


def score_root(fit: Fit) -> Array:
    """Rao's statistic: the score at the restricted optimum, scaled by the expected information."""
    design, rows, mean = fit.design, fit.rows, fit.means(fit.restricted)
    direction = solve(likelihood.expected_information(design, rows, mean), design.contrast)
    return (
        direction
        @ likelihood.score(design, rows, mean, fit.restricted)
        / jnp.sqrt(direction @ design.contrast)
    )


class Test(NamedTuple):
    """How a fit becomes a standard error and a signed statistic."""

    variance: Callable[[Fit], Array]
    # Compares the two optima. Without it the statistic is Wald's.
    comparison: Callable[[Fit], Array] | None = None
    # Fit at the dispersion trend, divide by the root of the quasi-likelihood dispersion, refer to t.
    quasi: bool = False

    def statistic(self, fit: Fit, null: Array | float = 0.0) -> Array:
        if self.comparison is not None:
            return self.comparison(fit)
        return (fit.effect - null) / jnp.sqrt(self.variance(fit))

    def is_suspect(self, fit: Fit, smaller_group: Array) -> Array:
        """Whether the standard error may be small only because the residuals happen to be."""
        if self.variance is not sandwich_variance:
            return jnp.array(False)
        least_ratio = jnp.where(smaller_group < MIN_ROWS_FOR_SANDWICH, 1.0, 0.5)
        return self.variance(fit) < least_ratio**2 * observed_variance(fit)


TESTS = {
    "wald_sandwich": Test(sandwich_variance),
    "wald_fisher": Test(observed_variance),
    "wald_expected": Test(expected_variance),
    "lr": Test(observed_variance, likelihood_ratio_root),
    "score": Test(observed_variance, score_root),
    "ql_wald": Test(observed_variance, quasi=True),
    "ql_f": Test(observed_variance, likelihood_ratio_root, quasi=True),
}

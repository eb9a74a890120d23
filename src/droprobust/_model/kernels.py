"""The compiled functions. Each solves a batch of problems: a gene, and the units it keeps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from droprobust._model import likelihood
from droprobust._model.layout import Layout
from droprobust._model.likelihood import Design, Rows
from droprobust._model.solver import differentiable, maximise
from droprobust._model.statistics import TESTS, Fit, observed_variance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """All that the genes of one analysis share."""

    design: Design
    layout: Layout
    test: str = field(metadata={"static": True})


class Problem(NamedTuple):
    """One gene with one set of weights."""

    gene: Any  # row of the counts
    subset: Any  # row of the weights
    dispersion: Any
    beta: Any  # 2 × coefficients: the full and the restricted optimum, or starts for them


class Solution(NamedTuple):
    """A refit, in natural logs and before any quasi-likelihood scaling."""

    beta: Any
    effect: Any
    variance: Any
    model_variance: Any
    stat: Any
    converged: Any
    estimable: Any  # both groups have rows, and those left still determine the effect
    n_rows: Any
    zero_group: Any


def _rows(model: Model, counts: Array, weights: Array, problem: Problem) -> Rows:
    return model.layout.rows(counts[problem.gene], weights.astype(float), problem.dispersion)


def _is_estimable(design: Design, weights: Array) -> Array:
    """Whether the contrast has no part in the null space of the rows that are left."""
    jitter = 1e-10 * len(weights)
    spanned = likelihood.gram(design, weights) + jitter * np.eye(len(design.contrast))
    lost = jitter * likelihood.solve(spanned, design.contrast)
    return lost @ lost < 1e-6 * design.contrast @ design.contrast


def _refit(model: Model, counts: Array, weights: Array, problem: Problem) -> Solution:
    design, layout, test = model.design, model.layout, TESTS[model.test]
    rows = _rows(model, counts, weights[problem.subset], problem)
    beta, converged = maximise(design, rows, problem.beta[0])
    restricted = beta
    if test.comparison is not None:
        restricted, also_converged = maximise(design, rows, problem.beta[1], restricted=True)
        converged &= also_converged
    fit = Fit(design, rows, beta, restricted)
    stat = test.statistic(fit)
    group_rows = layout.groups @ rows.weights
    group_counts = layout.groups @ (rows.weights * (rows.counts - layout.pseudocounts))
    return Solution(
        beta=jnp.stack([beta, restricted]),
        effect=fit.effect,
        variance=test.variance(fit),
        model_variance=observed_variance(fit),
        stat=stat,
        converged=converged & jnp.isfinite(stat),
        estimable=(group_rows.min() > 0) & _is_estimable(design, rows.weights * layout.groups.sum(axis=0)),
        n_rows=group_rows.sum(),
        zero_group=group_counts.min() <= 0,
    )


def _influence(model: Model, counts: Array, weights: Array, task: tuple[Problem, Array, Array]) -> Array:
    problem, shares, null = task
    design, test = model.design, TESTS[model.test]

    def value(unit_weights: Array) -> Array:
        rows = _rows(model, counts, unit_weights, problem)
        beta = restricted = differentiable(design, rows, problem.beta[0])
        if test.comparison is not None:
            restricted = differentiable(design, rows, problem.beta[1], restricted=True)
        fit = Fit(design, rows, beta, restricted)
        return shares[0] * fit.effect + shares[1] * test.statistic(fit, null)

    return jax.grad(value)(weights[problem.subset].astype(float)).astype(jnp.float32)


def _dispersion_slope(model: Model, counts: Array, weights: Array, problem: Problem) -> tuple[Array, Array]:
    rows = _rows(model, counts, weights[problem.subset], problem)
    mean = likelihood.means(likelihood.log_means(model.design, rows, problem.beta[0]))
    return likelihood.dispersion_slope(model.design, rows, mean), rows.weights @ mean


def runs_in_turn() -> bool:
    return jax.default_backend() == "cpu"


def _batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` for the first ``n`` of a padded batch of problems.

    A CPU takes them in turn: a gene's vectors stay in cache, it takes only the Newton steps that it
    needs, padding is free, and no result depends on its neighbours. An accelerator takes them at once.
    """
    traced_once = jax.jit(function)

    def run(model: Model, counts: Array, weights: Array, problems: Any, n: Array) -> Any:
        if not runs_in_turn():
            return jax.vmap(traced_once, in_axes=(None, None, None, 0))(model, counts, weights, problems)

        def solve(index: Array | int) -> Any:
            return traced_once(model, counts, weights, jax.tree.map(lambda values: values[index], problems))

        def store(index: Array, results: Any) -> Any:
            return jax.tree.map(lambda values, value: values.at[index].set(value), results, solve(index))

        size = len(jax.tree.leaves(problems)[0])
        empty = jax.tree.map(lambda like: jnp.zeros((size, *like.shape), like.dtype), jax.eval_shape(solve, 0))
        return jax.lax.fori_loop(0, n, store, empty)

    return jax.jit(run)


refit = _batched(_refit)
influence = _batched(_influence)
dispersion_slope = _batched(_dispersion_slope)

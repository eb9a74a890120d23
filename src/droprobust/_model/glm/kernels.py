"""The compiled functions. Each solves a batch of problems: a gene, and the units it keeps."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from droprobust._model.glm import likelihood
from droprobust._model.glm.cox_reid import CountTable, maximise_dispersion
from droprobust._model.glm.layout import Layout
from droprobust._model.glm.likelihood import Design, Rows
from droprobust._model.glm.solver import differentiable, maximise
from droprobust._model.glm.statistics import TESTS, Fit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """All that the genes of one analysis share."""

    design: Design
    layout: Layout
    tallies: Array  # 3 × rows: 1 in the reference's rows, 1 in the group's, and each row's leverage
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
    suspect: Any
    stat: Any
    converged: Any
    estimable: Any  # both groups have rows, and those left still determine the effect
    n_rows: Any
    zero_group: Any
    mean_count: Any


def _rows(model: Model, counts: Array, weights: Array, problem: Problem) -> Rows:
    return model.layout.rows(counts[problem.gene], weights.astype(float), problem.dispersion)


def _is_estimable(design: Design, weights: Array) -> Array:
    """Whether the contrast has no part in the null space of the rows that are left."""
    jitter = 1e-10 * len(weights)
    spanned = likelihood.gram(design, weights) + jitter * np.eye(len(design.contrast))
    lost = jitter * likelihood.solve(spanned, design.contrast)
    return lost @ lost < 1e-6 * design.contrast @ design.contrast


def _refit(model: Model, counts: Array, weights: Array, task: tuple[Problem, Array, Array]) -> Solution:
    problem, tested, tolerance = task
    design, layout, test = model.design, model.layout, TESTS[model.test]
    rows = _rows(model, counts, weights[problem.subset], problem)
    beta, converged = maximise(design, rows, problem.beta[0], tolerance)
    n_reference, n_group, leverage = model.tallies @ rows.weights

    def run_test() -> tuple[Array, Array, Array]:
        restricted, found = beta, jnp.array(True)
        if test.comparison is not None:
            restricted, found = maximise(design, rows, problem.beta[1], tolerance, restricted=True)
        fit = Fit(design, rows, beta, restricted)
        suspect = test.is_suspect(fit, jnp.minimum(n_reference, n_group))
        results = jnp.stack([test.variance(fit), suspect.astype(float), test.statistic(fit)])
        return restricted, results, found & jnp.isfinite(results[2])

    def skip_test() -> tuple[Array, Array, Array]:
        return problem.beta[1], jnp.full(3, jnp.nan, float), jnp.array(True)

    restricted, (variance, suspect, stat), found = jax.lax.cond(tested, run_test, skip_test)
    group_counts = model.tallies[:2] @ (rows.weights * (rows.counts - layout.pseudocounts))
    # Leverages sum to the rank, which cannot fall until rows worth 1 have gone.
    full_rank = leverage > len(beta) - 0.99
    estimable = jax.lax.cond(
        full_rank, lambda: True, lambda: _is_estimable(design, rows.weights * layout.real)
    )
    return Solution(
        beta=jnp.stack([beta, restricted]),
        effect=design.contrast @ beta,
        variance=variance,
        suspect=suspect > 0,
        stat=stat,
        converged=converged & found,
        estimable=estimable & (n_reference > 0) & (n_group > 0),
        n_rows=n_reference + n_group,
        zero_group=group_counts.min() <= 0,
        mean_count=group_counts.sum() / (n_reference + n_group),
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


def _dispersion(
    model: Model, counts: Array, weights: Array, task: tuple[Problem, CountTable]
) -> tuple[Array, Array]:
    problem, table = task
    rows = _rows(model, counts, weights[problem.subset], problem)
    mean = likelihood.means(likelihood.log_means(model.design, rows, problem.beta[0]))
    return rows.weights @ mean / rows.weights.sum(), maximise_dispersion(model.design, rows, mean, table)


# Together these halve the compile time and speed up the loops. Which of them exist depends on XLA's version.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@cache
def _compiler_options() -> dict[str, Any]:
    def known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in CPU_OPTIONS.items() if runs_in_turn() and known(name)}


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
        empty = jax.tree.map(
            lambda like: jnp.zeros((size, *like.shape), like.dtype), jax.eval_shape(solve, 0)
        )
        return jax.lax.fori_loop(0, n, store, empty)

    # Not before the first call: asking for the options starts the backend, which an import must not.
    compiled = cache(lambda: jax.jit(run, compiler_options=_compiler_options()))
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        with lock:
            kernel = compiled()
        return kernel(*arguments)

    return call


refit = _batched(_refit)
influence = _batched(_influence)
dispersion = _batched(_dispersion)

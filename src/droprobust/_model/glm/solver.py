"""Damped Newton steps for one gene, and the derivative of their optimum."""

import jax
import jax.numpy as jnp
from jax import Array

from droprobust._model.glm.likelihood import (
    Design,
    Rows,
    log_means,
    means,
    observed_information,
    score,
    solve,
)

MAX_STEPS = 200
# The error that a fit may keep, in standard errors: in the results, and in a search's many refits.
TOLERANCE, SEARCH_TOLERANCE = 1e-10, 1e-7
# Rows with so small a mean add nothing, however far they move.
NEGLIGIBLE_LOG_MEAN = -30.0


def newton_step(
    design: Design, rows: Rows, mean: Array, beta: Array, *, restricted: bool
) -> tuple[Array, Array]:
    """Return the step and the rise it promises. A restricted step leaves the effect as it is."""
    gradient = score(design, rows, mean, beta)
    information = jax.lax.stop_gradient(observed_information(design, rows, mean))
    if restricted:
        step, along = solve(information, jnp.stack([gradient, design.contrast], axis=1)).T
        step -= along * (design.contrast @ step) / (design.contrast @ along)
    else:
        step = solve(information, gradient)
    return step, step @ information @ step


def maximise(
    design: Design, rows: Rows, start: Array, tolerance: Array, *, restricted: bool = False
) -> tuple[Array, Array]:
    """Return the optimum, among zero effects if ``restricted``, and whether it was reached.

    No line search is needed. Since ``|ℓ'''| ≤ |ℓ''|``, a Newton step that moves no log mean by more
    than δ raises the objective if δ ≤ 1, and does so otherwise once scaled by (1 + log δ) / δ. For the
    same reason a step of λ standard errors leaves an error of at most about δλ/2 of them.
    """
    State = tuple[Array, Array, Array, Array]

    def advance(state: State) -> State:
        beta, log_mean, _, n_steps = state
        step, rise = newton_step(design, rows, means(log_mean), beta, restricted=restricted)
        shift = step @ design.columns
        matters = (rows.weights > 0) & (log_mean + jnp.maximum(shift, 0) > NEGLIGIBLE_LOG_MEAN)
        reach = jnp.max(jnp.where(matters, jnp.abs(shift), 0))
        scale = jnp.where(reach > 1, (1 + jnp.log(reach)) / reach, 1)
        # Along a direction that only the ridge holds, rounding keeps the step from vanishing.
        converged = ((reach < 1e-2) & (reach * jnp.sqrt(rise) < 2 * tolerance) & (rise < 1)) | (rise < 1e-15)
        return beta + scale * step, log_mean + scale * shift, converged, n_steps + 1

    def unfinished(state: State) -> Array:
        beta, _, converged, n_steps = state
        return ~converged & (n_steps < MAX_STEPS) & jnp.isfinite(beta[0])

    if restricted:
        start -= design.contrast * (design.contrast @ start) / (design.contrast @ design.contrast)
    initial = (start, log_means(design, rows, start), jnp.array(False), jnp.array(0))
    beta, _, converged, _ = jax.lax.while_loop(unfinished, advance, initial)
    return beta, converged


def differentiable(design: Design, rows: Rows, optimum: Array, *, restricted: bool = False) -> Array:
    """Return the optimum as a function of the rows.

    A Newton step from an optimum has length zero, and by the implicit function theorem it has the
    optimum's derivative.
    """
    mean = means(log_means(design, rows, optimum))
    return optimum + newton_step(design, rows, mean, optimum, restricted=restricted)[0]

"""Damped Newton steps for one gene."""

from functools import partial
from typing import NamedTuple

import numpy as np

from droprobust._model.glm import likelihood
from droprobust._model.glm.backend import (
    Array,
    combination,
    dot,
    is_traced,
    iterate,
    library_of,
    plain,
    solve,
    solve_columns,
    times,
)
from droprobust._model.glm.likelihood import Design, Rows

MAX_STEPS = 200
# The error that a fit may keep, in standard errors: in the results, and in a search's many refits.
TOLERANCE, SEARCH_TOLERANCE = 1e-10, 1e-7
# Rows with so small a mean add nothing, however far they move.
NEGLIGIBLE_LOG_MEAN = -30.0


def solve_information(design: Design, information: Array, gradient: Array, *, restricted: bool) -> Array:
    """Return the Newton step for a gradient. A restricted step leaves the effect as it is."""
    if not restricted:
        return solve(information, gradient)
    xp = library_of(information)
    both = solve_columns(information, xp.stack(xp.broadcast_arrays(gradient, design.contrast), axis=-1))
    return _without_effect(design, both[..., 0], both[..., 1])


def _without_effect(design: Design, vector: Array, along: Array) -> Array:
    return vector - along * (dot(design.contrast, vector) / dot(design.contrast, along))[..., None]


class _Climb(NamedTuple):
    beta: Array
    n_steps: Array
    converged: Array
    done: Array


def maximise(
    design: Design, rows: Rows, start: Array, tolerance: Array, *, restricted: bool = False
) -> tuple[Array, Array]:
    """Return the optimum, among zero effects if ``restricted``, and whether it was reached.

    No line search is needed. Since ``|ℓ'''| ≤ |ℓ''|``, a Newton step that moves no log mean by more
    than δ raises the objective if δ ≤ 1, and does so otherwise once scaled by (1 + log δ) / δ. For the
    same reason a step of λ standard errors leaves an error of at most about δλ/2 of them.
    """
    xp = library_of(start)
    if restricted:
        start = _without_effect(design, start, design.contrast)
    if not is_traced(start):
        from droprobust._model.glm.loops import climb

        beta, log_floor = (
            np.array(start, order="C"),
            -np.inf if design.log_floor is None else design.log_floor,
        )
        shared = *plain(design.columns, design.contrast), float(log_floor)
        own = plain(rows.weights, rows.counts, rows.log_sizes), *plain(rows.dispersion, beta, tolerance)
        return beta, climb(*shared, *own, restricted)
    never = xp.zeros(start.shape[:-1], bool)
    advance = partial(_advance, design, restricted=restricted)
    final = iterate(
        advance, (rows._replace(squares=None), tolerance), _Climb(start, never.astype(int), never, never)
    )
    return final.beta, final.converged


def _advance(design: Design, fixed: tuple[Rows, Array], state: _Climb, *, restricted: bool) -> _Climb:
    xp, (rows, tolerance) = library_of(state.beta), fixed
    log_mean = likelihood.log_means(design, rows, state.beta)
    means, curvature = likelihood.fitting_terms(design, rows, log_mean)
    information = likelihood.information(design, curvature)
    gradient = likelihood.score(design, rows, means, state.beta)
    step = solve_information(design, information, gradient, restricted=restricted)
    rise = dot(step, times(information, step))
    shift = combination(step, design.columns)
    matters = (rows.weights != 0) & (log_mean + xp.maximum(shift, 0) > NEGLIGIBLE_LOG_MEAN)
    reach = (xp.abs(shift) * matters).max(axis=-1)
    beta = state.beta + xp.where(reach > 1, (1 + xp.log(reach)) / reach, 1)[..., None] * step
    # Along a direction that only the ridge holds, rounding keeps the step from vanishing.
    converged = ((reach < 1e-2) & (reach * xp.sqrt(rise) < 2 * tolerance) & (rise < 1)) | (
        xp.abs(rise) < 1e-15
    )
    done = converged | (state.n_steps + 1 >= MAX_STEPS) | ~xp.isfinite(beta[..., 0])
    return _Climb(beta, state.n_steps + 1, converged, done)

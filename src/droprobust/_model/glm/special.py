"""Special functions in plain arithmetic, which XLA vectorises on a CPU where it does not its own."""

import numpy as np

from droprobust._model.glm.backend import Array, is_traced


def log1p(x: Array) -> Array:
    """Return log(1 + x) for finite x ≥ 0."""
    return _log1p_series(x) if is_traced(x) else np.log1p(x)


def _log1p_series(x: Array) -> Array:
    """Exact to rounding: split off a power of 2, and sum artanh's series."""
    import jax
    import jax.numpy as jnp

    exponent = jax.lax.bitcast_convert_type((1 + x) * np.sqrt(2), jnp.int64) >> 52
    power = jax.lax.bitcast_convert_type(exponent << 52, jnp.float64)
    ratio = (x + (1 - power)) / (x + (1 + power))
    series = jnp.zeros_like(x)
    for odd in range(21, 0, -2):
        series = series * (ratio * ratio) + 1 / odd
    return 2 * ratio * series + (exponent.astype(jnp.int32) - 1023).astype(float) * np.log(2)


def digamma_rise(start: Array, length: Array) -> Array:
    """Return ψ(start + length) − ψ(start), without the cancellation that a large start would bring."""
    n_shifts = 8
    low, high = start + n_shifts, start + n_shifts + length

    def tail(x: Array) -> Array:
        u = 1 / (x * x)
        return u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))

    shifts = sum(length / ((start + shift) * (start + shift + length)) for shift in range(n_shifts))
    return shifts + log1p(length / low) + length / (2 * low * high) + (tail(low) - tail(high))

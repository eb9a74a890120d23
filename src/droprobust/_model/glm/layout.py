"""How weights become rows: the one place where cells, donors and pseudobulk differ.

*Units* carry the weights: cells, or the levels of a column. *Parts* are the columns of a block's
counts: cells, or samples where only whole samples can go. *Rows* enter the likelihood. All three are
padded: spare units have weight 1, spare parts no counts, and the first two spare rows are the
pseudocells. Joining those on inside a kernel would cost as much as a Newton step.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from droprobust._model.glm.likelihood import Rows

SizeFunction = Callable[[Array, Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """The map from units' weights and one gene's counts to rows."""

    unit_of_part: Array | None  # None where each part is a unit
    row_of_part: Array | None  # None where each part is a row
    exposure: Array  # a part's total count, or its given size
    log_exposure: Array
    real: Array  # 1 for rows of data
    present: Array  # 1 for those and for pseudocells
    pseudocounts: Array  # added to each row
    normed: bool = field(metadata={"static": True})
    # A user's function, and the number of real rows.
    size_function: tuple[SizeFunction, int] | None = field(metadata={"static": True})

    def rows(self, counts: Array, unit_weights: Array, dispersion: Array) -> Rows:
        weights = unit_weights if self.unit_of_part is None else unit_weights[self.unit_of_part]
        exposure, log_sizes = self.exposure, self.log_exposure
        if self.row_of_part is not None:
            parts = jnp.stack([weights * counts, weights * exposure], axis=1)
            counts, exposure = jax.ops.segment_sum(
                parts, self.row_of_part, len(self.real), mode="promise_in_bounds"
            ).T
            weights = jnp.where(exposure > 0, 1.0, 0.0)
            log_sizes = jnp.log(jnp.where(exposure > 0, exposure, 1.0))
        if self.size_function is not None:
            function, n_rows = self.size_function
            sizes = jnp.where(weights[:n_rows] > 0, function(weights[:n_rows], exposure[:n_rows]), 1.0)
            log_sizes = jnp.pad(jnp.log(sizes), (0, len(self.real) - n_rows))
        elif self.normed:
            log_sizes -= self.real * (weights @ log_sizes / (weights @ self.real))
        return Rows(counts + self.pseudocounts, log_sizes, weights * self.present, dispersion)


def padded_length(length: int) -> int:
    """Leave room for the pseudocells, and round up so that studies of similar size share their kernels."""
    step = max(16, 2 ** (length.bit_length() - 6))
    return -(-(length + 2) // step) * step


def pad(values: np.ndarray, length: int | None = None, fill: float = 0) -> np.ndarray:
    """Pad the last axis, by default to :func:`padded_length`."""
    own = values.shape[-1]
    padded = np.full(
        (*values.shape[:-1], padded_length(own) if length is None else length), fill, values.dtype
    )
    padded[..., :own] = values
    return padded

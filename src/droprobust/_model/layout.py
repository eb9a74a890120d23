"""How weights become rows: the one place where cells, donors and pseudobulk differ.

*Units* carry the weights: cells, or the levels of a column. *Parts* are the columns of a block's
counts: cells, or samples where only whole samples can go. *Rows* enter the likelihood, and the last
two are the pseudocells.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from droprobust._model.likelihood import Rows

SizeFunction = Callable[[Array, Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """The map from units' weights and one gene's counts to rows."""

    unit_of_part: Array | None  # None where each part is a unit
    row_of_part: Array | None  # None where each part is a row
    exposure: Array  # a part's total count, or its given size
    log_exposure: Array
    groups: Array  # 2 × rows, 1 where a real row is in the reference or in the group
    pseudocounts: Array  # added to each row
    pseudocell_weights: Array
    normed: bool = field(metadata={"static": True})
    size_function: SizeFunction | None = field(metadata={"static": True})

    def rows(self, counts: Array, unit_weights: Array, dispersion: Array) -> Rows:
        weights = unit_weights if self.unit_of_part is None else unit_weights[self.unit_of_part]
        exposure, log_exposure = self.exposure, self.log_exposure
        if self.row_of_part is not None:
            counts, exposure = self._sum(weights * counts), self._sum(weights * exposure)
            weights = jnp.where(exposure > 0, 1.0, 0.0)
            log_exposure = jnp.log(jnp.where(exposure > 0, exposure, 1.0))
        if self.size_function is not None:
            log_sizes = jnp.log(jnp.where(weights > 0, self.size_function(weights, exposure), 1.0))
        elif self.normed:
            log_sizes = log_exposure - weights @ log_exposure / weights.sum()
        else:
            log_sizes = log_exposure
        return Rows(
            counts=jnp.pad(counts, (0, 2)) + self.pseudocounts,
            log_sizes=jnp.pad(log_sizes, (0, 2)),
            weights=jnp.concatenate([weights, self.pseudocell_weights]),
            dispersion=dispersion,
        )

    def _sum(self, values: Array) -> Array:
        assert self.row_of_part is not None
        return jax.ops.segment_sum(values, self.row_of_part, len(self.pseudocounts) - 2, mode="promise_in_bounds")

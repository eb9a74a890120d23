"""A stored design, used again for fewer cells. Evaluating a stored formula would run a stranger's code."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from droprobust._messages import InputError, listed
from droprobust._model.glm.basis import estimable_columns

CONFOUNDED = (
    "Without these cells the effect is confounded with a covariate and cannot be estimated. Drop fewer."
)


class HeldDesign(NamedTuple):
    """A design with its contrast."""

    rows: np.ndarray
    pseudocells: np.ndarray
    contrast: np.ndarray
    names: list[str]
    arm_of_row: np.ndarray | None

    def only(self, rows: np.ndarray) -> "HeldDesign":
        """Keep some rows, and the columns that they still tell apart."""
        design = self.rows[rows]
        kept = estimable_columns(design, self.contrast)
        if kept is None:
            raise InputError(CONFOUNDED)
        if len(rows) <= kept.sum():
            raise InputError(
                "Without these cells the design has no replicates, so no dispersion can be estimated. Drop "
                "fewer."
            )
        names = [name for name, stays in zip(self.names, kept, strict=True) if stays]
        arms = None if self.arm_of_row is None else self.arm_of_row[rows]
        return HeldDesign(design[:, kept], self.pseudocells[:, kept], self.contrast[kept], names, arms)


def describe_contrast(names: Iterable[object], contrast: np.ndarray, obs: pd.DataFrame) -> str:
    """Name an effect that is not the difference between two groups."""
    used = [str(name) for name, weight in zip(names, contrast, strict=True) if weight]
    if len(used) > 1:
        return f"a contrast of {listed(used, len(used))}"
    return f"the slope in {used[0]}" if used[0] in obs else f"the coefficient {used[0]}"

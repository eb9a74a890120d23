"""A stored design, used again for fewer cells. Evaluating a stored formula would run a stranger's code."""

from typing import NamedTuple

import numpy as np

from droprobust._model.glm.basis import RANK_TOLERANCE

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
        scale = np.linalg.norm(self.rows, axis=0)
        kept = _independent_columns(design)
        aliases = np.linalg.lstsq(design[:, kept] / scale[kept], design[:, ~kept] / scale[~kept])[0]
        contrast = self.contrast / scale
        if np.abs(contrast[kept] @ aliases - contrast[~kept]).max(initial=0) > 1e-6 * np.abs(contrast).max():
            raise ValueError(CONFOUNDED)
        if len(rows) <= kept.sum():
            raise ValueError(
                "Without these cells the design has no replicates, so no dispersion can be estimated. Drop "
                "fewer."
            )
        names = [name for name, stays in zip(self.names, kept, strict=True) if stays]
        arms = None if self.arm_of_row is None else self.arm_of_row[rows]
        return HeldDesign(design[:, kept], self.pseudocells[:, kept], self.contrast[kept], names, arms)


def _independent_columns(design: np.ndarray) -> np.ndarray:
    """Mark the columns that those before them do not span."""
    kept, spanned = np.zeros(design.shape[1], bool), np.zeros((min(design.shape), 0))
    for at, column in enumerate(np.transpose(np.linalg.qr(design, mode="r"))):
        rest = column - spanned @ (spanned.T @ column)
        rest -= spanned @ (spanned.T @ rest)
        if np.linalg.norm(rest) > RANK_TOLERANCE**1.5 * np.linalg.norm(column):
            kept[at], spanned = True, np.column_stack([spanned, rest / np.linalg.norm(rest)])
    return kept

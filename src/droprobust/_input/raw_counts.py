"""Refuse values that are not counts, and point to where the counts are."""

from typing import Any

import numpy as np
from anndata import AnnData

from droprobust._input.counts import Counts, count_matrix, is_numeric_matrix, scan_counts
from droprobust._messages import warn

CELLS_TO_PEEK_AT = 200
# Totals that differ by less than this share were made equal.
SAME_TOTAL = 1e-4


def read_counts(adata: AnnData, layer: str | None, cells: np.ndarray, *, allow_fractional: bool) -> Counts:
    """Scan the rows ``cells``, which must hold raw counts."""
    matrix = count_matrix(adata, layer)
    if not is_numeric_matrix(matrix):
        problem = "is empty" if matrix is None else f"has dtype {matrix.dtype}"
        raise _refusal(adata, layer, f"{problem}, and the model needs raw counts.")
    counts = scan_counts(matrix, cells)
    require_counts(adata, layer, counts.faults, allow_fractional=allow_fractional)
    if "fractional" in counts.faults:
        totals = counts.totals[counts.totals > 0]
        if np.ptp(totals) < SAME_TOTAL * totals.max():
            raise _refusal(
                adata,
                layer,
                "gives every cell the same total: it is normalised, and the model needs raw counts.",
            )
    return counts


def require_counts(
    adata: AnnData, layer: str | None, faults: dict[str, float], *, allow_fractional: bool
) -> None:
    if "missing" in faults:
        raise _refusal(adata, layer, "holds NaN or infinite values, and the model needs raw counts.")
    if "negative" in faults:
        problem = (
            f"holds negative values, such as {faults['negative']:.4g}: it looks scaled, and the model needs "
            "raw counts."
        )
        raise _refusal(adata, layer, problem)
    if "fractional" in faults and not allow_fractional:
        problem = (
            f"holds values that are not whole numbers, such as {faults['fractional']:.7g}: it looks "
            "normalised or logged, and the model needs raw counts. For fractional counts from ambient-RNA "
            "correction or a transcript quantifier, pass `allow_fractional=True`."
        )
        raise _refusal(adata, layer, problem)
    if "fractional" in faults and layer is None and "log1p" in adata.uns:
        warn(
            "`adata.X` may be logged: its values are not whole, and `uns['log1p']` shows that scanpy took "
            "logs. If it is, the results are wrong: name the layer that holds the counts with `layer=`."
        )


def _refusal(adata: AnnData, layer: str | None, problem: str) -> ValueError:
    where = "`adata.X`" if layer is None else f"Layer {layer!r}"
    return ValueError(f"{where} {problem} {_where_counts_are(adata, layer)}")


def _where_counts_are(adata: AnnData, layer: str | None) -> str:
    hints = [
        f"Layer {name!r} looks like counts: pass `layer={name!r}`."
        for name in adata.layers
        if name not in {None, layer} and _looks_like_counts(adata.layers[name])
    ]
    if layer is not None and _looks_like_counts(count_matrix(adata, None)):
        hints.append("`adata.X` looks like counts: leave `layer` out.")
    if adata.raw is not None and _looks_like_counts(adata.raw.X):
        hints.append("`adata.raw` looks like counts: fit `adata.raw.to_adata()`.")
    return " ".join(hints) or "Put the raw counts in a layer, and name it with `layer=`."


def _looks_like_counts(matrix: Any) -> bool:
    if not is_numeric_matrix(matrix):
        return False
    counts = scan_counts(matrix, np.arange(min(matrix.shape[0], CELLS_TO_PEEK_AT)))
    return not counts.faults and bool(counts.totals.any())

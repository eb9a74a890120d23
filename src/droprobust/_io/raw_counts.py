"""Refuse values that are not counts, and point to where the counts are."""

from typing import Any

import numpy as np
from anndata import AnnData

from droprobust._io.counts import scan_counts

CELLS_TO_PEEK_AT = 200


def require_counts(
    adata: AnnData, layer: str | None, faults: dict[str, float], *, allow_fractional: bool
) -> None:
    where = "`adata.X`" if layer is None else f"Layer {layer!r}"
    if "missing" in faults:
        problem = f"{where} holds NaN or infinite values, and the model needs raw counts."
    elif "negative" in faults:
        problem = f"{where} holds negative values, such as {faults['negative']:.4g}: it looks scaled, and the model needs raw counts."
    elif "fractional" in faults and not allow_fractional:
        problem = (
            f"{where} holds values that are not whole numbers, such as {faults['fractional']:.7g}: it looks normalised "
            "or logged, and the model needs raw counts. For fractional counts from ambient-RNA correction or a "
            "transcript quantifier, pass `allow_fractional=True`."
        )
    else:
        return
    raise ValueError(f"{problem} {_where_counts_are(adata, layer)}")


def _where_counts_are(adata: AnnData, layer: str | None) -> str:
    hints = [
        f"Layer {name!r} looks like counts: pass `layer={name!r}`."
        for name in adata.layers
        if name not in {None, layer} and _looks_like_counts(adata.layers[name])
    ]
    if layer is not None and _looks_like_counts(adata.X):
        hints.append("`adata.X` looks like counts: leave `layer` out.")
    if adata.raw is not None and _looks_like_counts(adata.raw.X):
        hints.append("`adata.raw` looks like counts: fit `adata.raw.to_adata()`.")
    return " ".join(hints) or "Put the raw counts in a layer, and name it with `layer=`."


def _looks_like_counts(matrix: Any) -> bool:
    if matrix is None or matrix.dtype.kind not in "iuf":
        return False
    counts = scan_counts(matrix, np.arange(min(matrix.shape[0], CELLS_TO_PEEK_AT)))
    return not counts.faults and bool(counts.totals.any())

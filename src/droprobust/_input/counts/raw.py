"""Refuse values that are not counts, and point to where the counts are."""

import numpy as np
from scipy import sparse

from droprobust._input.counts.logged import LARGEST_LOG, looks_logged
from droprobust._input.counts.scan import Counts, is_numeric_matrix, peek
from droprobust._input.data import CELLS_TO_PEEK_AT, Source
from droprobust._messages import InputError, sentence, warn

# Totals that differ by less than this share were made equal.
SAME_TOTAL = 1e-4
FRACTIONAL_REMEDY = (
    " For fractional counts from ambient-RNA correction or a transcript quantifier, pass "
    "`allow_fractional=True`."
)


def read_counts(
    source: Source,
    cells: np.ndarray,
    genes: np.ndarray | None,
    in_group: np.ndarray,
    *,
    allow_fractional: bool,
) -> Counts:
    """Scan the rows ``cells``, which must hold raw counts."""
    matrix = source.matrix
    if not is_numeric_matrix(matrix):
        raise _refusal(source, "is empty" if matrix is None else f"has dtype {matrix.dtype}")
    counts = source.scan(cells, genes, in_group)
    if "missing" in counts.faults:
        raise _refusal(source, "holds NaN or infinite values")
    if "negative" in counts.faults:
        raise _refusal(
            source, f"holds negative values, such as {counts.faults['negative']:.4g}: it looks scaled"
        )
    if "fractional" in counts.faults:
        _check_fractional(source, counts, peek(matrix, cells[:CELLS_TO_PEEK_AT]), allowed=allow_fractional)
    return counts


def _check_fractional(source: Source, counts: Counts, some: sparse.csr_array, *, allowed: bool) -> None:
    # scanpy leaves this mark whichever matrix it took logs of, and most often that is X.
    marked = "log1p" in source.adata.uns and source.layer is None and not source.use_raw
    logged, totals = looks_logged(some), counts.totals[counts.totals > 0]
    normalised = len(totals) > 0 and np.ptp(totals) < SAME_TOTAL * totals.max()
    if not allowed:
        problem = (
            f"holds values that are not whole numbers, such as {counts.faults['fractional']:.7g}: it looks "
            "normalised or logged"
        )
        may_be_counts = not logged and not (marked and some.max() <= LARGEST_LOG)
        raise _refusal(source, problem, FRACTIONAL_REMEDY if may_be_counts else "")
    if normalised:
        raise _refusal(source, "gives every cell the same total: it is normalised")
    if logged or marked:
        sign = "they are spread as logs are" if logged else "`uns['log1p']` shows that scanpy took logs"
        warn(
            f"{sentence(source.name)} may be logged: its values are not whole, and {sign}. If it is, the "
            f"results are wrong. {_where_counts_are(source)}"
        )


def _refusal(source: Source, problem: str, remedy: str = "") -> InputError:
    return InputError(
        f"{sentence(source.name)} {problem}, and the model needs raw counts.{remedy} "
        f"{_where_counts_are(source)}"
    )


def _where_counts_are(source: Source) -> str:
    hints = [
        f"{sentence(other.name)} looks like counts: {_how_to_choose(other, source)}."
        for other in source.others
        if other.holds_counts
    ]
    hints = hints or [
        f"{sentence(other.name)} looks like corrected counts: "
        f"pass `layer={other.layer!r}, allow_fractional=True`."
        for other in source.others
        if other.holds_corrected_counts
    ]
    return " ".join(hints) or "Put the raw counts in a layer, and name it with `layer=`."


def _how_to_choose(wanted: Source, given: Source) -> str:
    if wanted.use_raw:
        return "pass `use_raw=True`, or `--use-raw` on the command line"
    if wanted.layer is not None:
        return f"pass `layer={wanted.layer!r}`"
    return "leave `use_raw` out" if given.use_raw else "leave `layer` out"

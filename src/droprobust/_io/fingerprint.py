"""Digests of a fit's input. ``uns`` is not sliced with its AnnData, so results would go stale in silence."""

import hashlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from droprobust._io.columns import as_floats, as_labels, is_numeric


def digest_names(names: Iterable[object]) -> str:
    return hashlib.sha256("\0".join(map(str, names)).encode(errors="surrogatepass")).hexdigest()[:16]


def digest_column(values: pd.Series, *, as_text: bool) -> str:
    """Digest the values, whatever their dtype or the order of their categories."""
    if is_numeric(values) and not as_text:
        numbers = np.nan_to_num(as_floats(values), nan=-np.pi) + 0.0
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()[:16]
    labels = as_labels(values)
    return digest_names(np.append(np.asarray(labels.categories), "\1")[labels.codes])

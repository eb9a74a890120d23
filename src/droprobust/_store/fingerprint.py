"""Digests of a fit's input. ``uns`` is not sliced with its AnnData, so results would go stale in silence."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from droprobust._input.columns import as_floats, as_labels, column, is_numeric
from droprobust._input.data import Source

FINGERPRINT_FIELDS = ("cells", "genes", "counts", "columns", "column_digests", "n_label_columns")


def digest_names(names: Iterable[object]) -> str:
    return hashlib.sha256("\0".join(map(str, names)).encode(errors="surrogatepass")).hexdigest()[:16]


def digest_column(values: pd.Series, *, as_text: bool) -> str:
    """Digest the values, whatever their dtype or the order of their categories."""
    if is_numeric(values) and not as_text:
        numbers = np.nan_to_num(as_floats(values), nan=-np.pi) + 0.0
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()[:16]
    labels = as_labels(values)
    return digest_names(np.append(np.asarray(labels.categories), "\1")[labels.codes])


def take_fingerprint(
    source: Source, counts_digest: str, labelling: list[str], others: list[str]
) -> dict[str, Any]:
    """Digest the columns that label groups and samples as text, and the others as the model reads them."""
    obs, names = source.data.obs, [*labelling, *others]
    digests = [digest_column(column(obs, name), as_text=at < len(labelling)) for at, name in enumerate(names)]
    return {
        "cells": digest_names(source.adata.obs_names),
        "genes": digest_names(source.var_names),
        "counts": counts_digest,
        "columns": np.array(names, object),
        "column_digests": np.array(digests, object),
        "n_label_columns": len(labelling),
    }


def changed_column(obs: pd.DataFrame, fingerprint: Mapping[str, Any]) -> str | None:
    for at, (name, digest) in enumerate(
        zip(fingerprint["columns"], fingerprint["column_digests"], strict=True)
    ):
        as_text = at < fingerprint["n_label_columns"]
        if name not in obs or digest_column(column(obs, name), as_text=as_text) != digest:
            return str(name)
    return None

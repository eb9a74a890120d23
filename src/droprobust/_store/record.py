"""Write the record of a new fit, and recognise one."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._input.request import Prepared, Reading
from droprobust._store import glm, slots
from droprobust._store.audits import cleared_by, is_audit
from droprobust._store.fingerprint import FINGERPRINT_FIELDS, take_fingerprint
from droprobust._store.keys import as_keys, require_key
from droprobust._store.ranking import is_our_ranking, ranking_writes
from droprobust._store.slots import Slot

# Fields may be added within a version, if a record without them keeps its meaning.
FORMAT_VERSION = 1
REQUIRED = {
    "params": ("groupby", "group", "reference", "test", "fdr", "lfc_null"),
    "fingerprint": FINGERPRINT_FIELDS,
    "model": ("cells", "in_group", "df"),
    "de": ("status",),
}


def is_ours(value: object) -> bool:
    return (
        isinstance(value, Mapping) and "format_version" in value and any(part in value for part in REQUIRED)
    )


def is_whole(value: Any) -> bool:
    return is_ours(value) and all(
        part in value and all(name in value[part] for name in names) for part, names in REQUIRED.items()
    )


def check_new_key(adata: AnnData, key: object) -> None:
    key = require_key(key, adata.uns)
    ranking = slots.ranking_slot(key)[1]
    # What `anndata.concat` leaves of a ranking cannot be recognised, but stands beside the rest of its
    # record.
    left_over = is_ours(adata.uns.get(key)) and not is_whole(adata.uns[key])
    for name, recognised in (
        (key, lambda value: is_ours(value) or is_audit(value)),
        (ranking, lambda value: left_over or is_our_ranking(value)),
    ):
        if name in adata.uns and not recognised(adata.uns[name]):
            raise ValueError(
                f"`uns[{name!r}]` holds something other than a droprobust fit. Choose another `key_added`."
            )


def fit_writes(key: str, reading: Reading, table: pd.DataFrame, model: Mapping[str, Any]) -> dict[Slot, Any]:
    """Lay out a new fit of any test, which clears all else under its key."""
    params = {name: value for name, value in reading.params.items() if value is not None}
    record = {
        "format_version": FORMAT_VERSION,
        "params": params,
        "fingerprint": take_fingerprint(
            reading.source, reading.counts.digest, reading.labelling, reading.watched
        ),
        "model": {"cells": reading.cells, **model},
        "de": table,
    }
    cleared = cleared_by(reading.source.adata, key)
    return {**cleared, ("uns", key): record, **ranking_writes(key, reading.source.adata, table, params)}


def with_warnings(writes: dict[Slot, Any], key: str, messages: Sequence[str]) -> dict[Slot, Any]:
    """Keep a new fit's warnings in its record, for the report. Each is a line."""
    return {**writes, ("uns", key): {**writes["uns", key], "warnings": "\n".join(messages)}}


def glm_writes(
    key: str, prepared: Prepared, table: pd.DataFrame, beta: np.ndarray, df: float
) -> dict[Slot, Any]:
    """Lay out a GLM. ``beta`` holds the tested genes' coefficients in the user's units."""
    reading, source = prepared.reading, prepared.reading.source
    if prepared.at:  # as text, since a column's name may not be a valid key
        reading = reading._replace(params=reading.params | {"at": json.dumps(prepared.at)})
    writes = fit_writes(key, reading, table, {"df": df, **glm.model_fields(prepared, beta)})
    if slots.can_save_columns(beta.shape[1]):
        # The last row is for genes of `var` that `.raw` lacks.
        coefficients = np.full((len(table) + 1, beta.shape[1]), np.nan)
        coefficients[np.flatnonzero(table["status"] == "ok")] = beta
        names = source.adata.var_names
        writes[slots.coefficient_slot(key)] = pd.DataFrame(
            coefficients[source.column_of_var], names.copy(), as_keys(prepared.coefficients, names.name)
        )
    return writes

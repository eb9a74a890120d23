"""A fit's results in the form that scanpy reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from droprobust._input.columns import as_labels
from droprobust._model.registry import TESTS, family_of
from droprobust._store.slots import Writes, groups_slot, ranking_slot


def is_our_ranking(value: object) -> bool:
    params = value.get("params") if isinstance(value, Mapping) else None
    return isinstance(params, Mapping) and (
        _names_a_count_model(params.get("method")) or "droprobust_key" in params
    )


def _names_a_count_model(method: object) -> bool:
    # The first release left no other mark.
    return isinstance(method, str) and method in TESTS and family_of(method).takes_counts


def ranking_writes(key: str, obs: pd.DataFrame, table: pd.DataFrame, params: Mapping[str, Any]) -> Writes:
    tested = table[table["stat"].notna()].sort_values("stat", ascending=False, kind="stable")
    fields = {"scores": "stat", "logfoldchanges": "log2fc", "pvals": "pval", "pvals_adj": "padj"}
    arrays = {
        "names": np.array(tested.index, object),
        **{name: tested[own].to_numpy() for name, own in fields.items()},
    }
    settings = {
        **{name: params[name] for name in ("groupby", "reference", "layer") if name in params},
        "method": params["test"],
        "use_raw": params.get("use_raw", False),
        "corr_method": params.get("corr_method", "benjamini-hochberg"),
        "droprobust_key": key,
    }
    # scanpy looks for the group's name among the cells' labels, so those have to be text too.
    groups, labels = obs.get(params["groupby"]), None
    if groups is not None and not all(isinstance(level, str) for level in groups.dropna().unique()):
        labels, settings["groupby"] = as_labels(groups), groups_slot(key)[1]
    # scanpy keys its results by group. These are field names, where any label is safe.
    results = {
        name: np.rec.fromarrays([values], dtype=[(params["group"] or " ", values.dtype)])
        for name, values in arrays.items()
    }
    return {ranking_slot(key): {"params": settings, **results}, groups_slot(key): labels}

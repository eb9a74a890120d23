"""What is dropped: cells, or all the cells at one level of an ``obs`` column."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from droprobust._io.columns import annotations, as_labels, column, require_complete
from droprobust._io.stored import Stored
from droprobust._messages import warn

MAX_LEVELS = 5000


class Units(NamedTuple):
    """The levels of ``drop_by`` among the fitted cells; all None for cells."""

    drop_by: str | None
    levels: np.ndarray | None
    unit_of_cell: np.ndarray | None

    def entry(self, params: Mapping[str, Any], **results: Any) -> dict[str, Any]:
        """Assemble what a step stores, so that its units can be read back."""
        if self.drop_by is None:
            return {"params": dict(params), **results}
        params = {**params, "drop_by": self.drop_by}
        return {"params": params, "levels": self.levels, "unit_of_cell": self.unit_of_cell, **results}


def find_units(stored: Stored, drop_by: str | None) -> Units:
    if drop_by is None:
        return Units(None, None, None)
    stored.require_same_cells()
    values = column(annotations(stored.adata, "obs"), drop_by).iloc[stored.cells]
    require_complete(values, drop_by)
    labels = as_labels(values)
    labels = labels.reorder_categories(sorted(labels.categories))
    if len(labels.categories) > MAX_LEVELS:
        raise ValueError(
            f"`drop_by={drop_by!r}` has {len(labels.categories):,} levels, and the limit is {MAX_LEVELS:,}. "
            "To drop single cells, leave `drop_by` out."
        )
    in_group = stored.study.cell_in_group
    sides = [np.unique(labels.codes[side]) for side in (in_group, ~in_group)]
    sole = {int(side[0]) for side in sides if len(side) == 1}
    if len(sole) == len(labels.categories):
        raise ValueError(
            f"{drop_by!r} is confounded with {stored.params['groupby']!r}: dropping any of its levels would "
            "empty a group. Choose a column with several levels in each group."
        )
    for unit in sole:
        warn(
            f"The level {labels.categories[unit]!r} of {drop_by!r} holds all of one group, so it is never "
            "dropped."
        )
    return Units(drop_by, np.array(labels.categories, object), labels.codes.astype(int))


def cells_of(stored: Stored, entry: Mapping[str, Any], units: np.ndarray, *, as_positions: bool) -> pd.Index:
    """Name the cells of stored units."""
    stored.require_same_cells()
    fitted = np.flatnonzero(np.isin(entry["unit_of_cell"], units)) if "unit_of_cell" in entry else units
    found, names = stored.cells[fitted], stored.adata.obs_names
    if as_positions:
        return pd.Index(found)
    if not names.is_unique and names.duplicated(keep=False)[found].any():
        warn("Some of these cell names are ambiguous, as other cells share them. Pass `as_positions=True`.")
    return names[found]


def split_sets(units: np.ndarray, sizes: Any) -> list[np.ndarray]:
    """Undo the storing of sets end to end."""
    return np.split(units, np.cumsum(np.nan_to_num(np.asarray(sizes), posinf=0).astype(int)))[:-1]


def name_sets(entry: Mapping[str, Any], sets: list[np.ndarray]) -> list[str]:
    return [", ".join(sorted(entry["levels"][units])) for units in sets]

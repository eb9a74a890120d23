"""Rows of the model: cells as they are, or summed into pseudobulk samples."""

import numpy as np
import pandas as pd

from droprobust._input.columns import as_floats, as_labels, is_numeric, require_complete
from droprobust._messages import InputError

# So few rows, each so deep, are samples and not cells.
MAX_BULK_ROWS, MIN_BULK_TOTAL = 60, 50_000
# The columns that decoupler and `sc.get.aggregate` add to their sums.
MARKS_OF_SUMS = ("psbulk_cells", "n_obs_aggregated")


def looks_like_bulk(obs: pd.DataFrame, totals: np.ndarray) -> bool:
    return obs.columns.isin(MARKS_OF_SUMS).any() or (
        len(totals) <= MAX_BULK_ROWS and np.median(totals) >= MIN_BULK_TOTAL
    )


def variables_of(obs: pd.DataFrame) -> pd.DataFrame:
    """Return covariates as floats or as categoricals of text, whatever their dtypes."""
    columns = {}
    for name, values in obs.items():
        require_complete(values, str(name))
        if values.dtype.kind in "mMc":
            raise InputError(
                f"`obs[{name!r}]` has dtype {values.dtype}. Convert it to numbers or to categories."
            )
        columns[name] = as_floats(values) if is_numeric(values) else as_labels(values)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(obs)))


def find_samples(values: pd.Series, name: str, in_group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's combination of sample and group, among those that occur, and their labels."""
    require_complete(values, name)
    labels = as_labels(values)
    combinations, sample_of_cell = np.unique(2 * labels.codes.astype(int) + in_group, return_inverse=True)
    return sample_of_cell, np.asarray(labels.categories)[combinations // 2]


def per_sample(variables: pd.DataFrame, sample_of_cell: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """Average numeric covariates over each sample; categorical ones must be constant in it."""
    first = np.unique(sample_of_cell, return_index=True)[1]
    rows = variables.iloc[first].reset_index(drop=True)
    for name, values in variables.items():
        if is_numeric(values):
            # Averaging the offsets keeps a constant exactly constant.
            offsets = values.to_numpy() - values.to_numpy()[first][sample_of_cell]
            rows[name] += np.bincount(sample_of_cell, offsets) / np.bincount(sample_of_cell)
            continue
        codes = values.cat.codes.to_numpy()
        varying = sample_of_cell[codes != codes[first][sample_of_cell]]
        if len(varying):
            raise InputError(
                f"The covariate {name!r} varies within the pseudobulk sample {labels[varying[0]]!r}. Leave "
                "it out, or make a sample column that also tells its levels apart."
            )
    return rows

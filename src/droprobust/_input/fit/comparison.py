"""Which cells are the group, and which the reference."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from droprobust._input.columns import as_labels
from droprobust._messages import InputError, examples, logger, unknown, warn


class Comparison(NamedTuple):
    """Two labels, and the cells on each side."""

    group: str
    reference: str
    against_rest: bool
    compared: np.ndarray  # a flag a cell, as is the next
    in_group: np.ndarray

    @property
    def params(self) -> dict[str, object]:
        return {"group": self.group, "reference": self.reference, "against_rest": self.against_rest}


def compare(values: pd.Series, groupby: str, group: object, reference: object) -> Comparison:
    labels = as_labels(values)
    levels, labelled = list(labels.categories), labels.codes >= 0
    if not labelled.all():
        warn(f"Left out {(~labelled).sum():,} cells that have no label in `obs[{groupby!r}]`.")
    if len(levels) < 2:
        raise InputError(
            f"`obs[{groupby!r}]` needs two levels among the chosen cells, and has "
            f"{examples(levels) or 'none'}. Choose another `groupby`, or widen `mask_obs`."
        )
    numerator = None if group is None else _find_level(values, levels, groupby, group)
    denominator = None
    if reference is not None and (str(reference) != "rest" or "rest" in levels):
        denominator = _find_level(values, levels, groupby, reference)
    if numerator is None:
        if len(levels) > 2:
            raise InputError(
                f"`obs[{groupby!r}]` has {len(levels):,} levels ({examples(levels)}). Name one with "
                "`group=`, and either name a `reference=` or compare it against the rest."
            )
        numerator = levels[0] if denominator == levels[1] else levels[1]
    if numerator == denominator:
        raise InputError(f"`group` and `reference` are both {numerator!r}. Name two different levels.")
    others = [level for level in levels if level != numerator] if denominator is None else [denominator]
    against_rest = len(others) > 1
    denominator = others[0] if not against_rest else "others" if "rest" in levels else "rest"
    logger.info("Comparing %r against the reference %r in %r.", numerator, denominator, groupby)
    in_group = np.asarray(labels == numerator)
    return Comparison(numerator, denominator, against_rest, in_group | labels.isin(others), in_group)


def _find_level(values: pd.Series, levels: list[str], groupby: str, wanted: object) -> str:
    if not np.isscalar(wanted):
        raise InputError(
            f"`group` and `reference` each name one level, not {wanted!r}. Merge levels in a new column."
        )
    if str(wanted) in levels:
        return str(wanted)
    # 1 finds 1.0, which an integer column with gaps turns into.
    equal = [str(level) for level in values.dropna().unique() if level == wanted]
    if not equal or equal[0] not in levels:
        raise InputError(unknown(f"level of `obs[{groupby!r}]` among the chosen cells,", wanted, levels))
    return equal[0]

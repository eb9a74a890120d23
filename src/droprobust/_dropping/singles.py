"""Units that change a gene's significance on their own."""

from typing import NamedTuple

import numpy as np

from droprobust._dropping.limits import Limits, keep_masks
from droprobust._dropping.line_search import Point
from droprobust._dropping.outcomes import Goals
from droprobust._model.block import Block, take

MASK_ENTRIES = 2**23


class Singles(NamedTuple):
    """Pairs of a goal and one unit that flips it."""

    goal: np.ndarray
    unit: np.ndarray


def predicted_singles(gains: np.ndarray, origin: Point) -> Singles:
    return Singles(*np.nonzero(gains > -origin.margin[:, None]))


def verified_singles(
    block: Block, goals: Goals, gains: np.ndarray, origin: Point, limits: Limits
) -> tuple[Singles, Point]:
    """Refit the pairs that are predicted to flip or to come near, and return those that do.

    The prediction's relative error grows with the gain, so "near" runs from a third of the way for a
    unit that moves the statistic by 0.2 to nearly all of it for one that barely does.
    """
    gap = -origin.margin
    least_gain = np.maximum(gap / 3, (np.sqrt(1 + 40 * np.maximum(gap, 0)) - 1) / 20)
    unit, goal = np.nonzero((gains > least_gain.astype(np.float32)[:, None]).T)
    point = take(origin, goal)
    units, subset = np.unique(unit, return_inverse=True)
    at_once = max(MASK_ENTRIES // limits.n_units, 1)
    for first in range(0, len(units), at_once):
        batch = np.flatnonzero((subset >= first) & (subset < first + at_once))
        keep = keep_masks(limits.n_units, units[first : first + at_once, None])
        own = take(goals, goal[batch])
        fit = block.refit(own.gene, keep, subset[batch] - first, point.beta[batch])
        margin = np.where(limits.allow(fit), own.margin(fit), np.nan)
        point.put(batch, Point(np.ones(len(batch), int), margin, fit.beta, own.reported(fit), fit.zero_group))
    flipped = np.flatnonzero(point.margin > 0)
    flipped = flipped[np.argsort(point.margin[flipped], kind="stable")]
    return Singles(goal[flipped], unit[flipped]), take(point, flipped)

"""Units that change a gene's significance on their own."""

from typing import NamedTuple

import numpy as np

from droprobust._dropping.limits import Limits
from droprobust._dropping.line_search import Point, probe
from droprobust._dropping.outcomes import Goals
from droprobust._model.arrays import take
from droprobust._model.drops import Drops
from droprobust._model.interface import Block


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
    goal, unit = np.divmod(np.flatnonzero(gains > least_gain.astype(np.float32)[:, None]), limits.n_units)
    goal, unit = take((goal, unit), unit.argsort(kind="stable"))
    point = probe(
        block,
        take(goals, goal),
        Drops.prefixes(np.arange(limits.n_units)[:, None])[unit],
        origin.state[goal],
        limits,
    )
    flipped = np.flatnonzero(point.margin > 0)
    flipped = flipped[np.argsort(point.margin[flipped], kind="stable")]
    return Singles(goal[flipped], unit[flipped]), take(point, flipped)

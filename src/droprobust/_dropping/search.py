"""Search by refit for the smallest flipping set, ranking anew where the first order fails.

A set is fixed by its size and its *pivots*: the sizes at which the units not yet dropped were ranked
again. Large sets are stored that way, and :func:`replay` rebuilds them.
"""

from typing import NamedTuple

import numpy as np

from droprobust._dropping.limits import Limits
from droprobust._dropping.line_search import Point, probe, shortest_prefix
from droprobust._dropping.outcomes import Goals
from droprobust._dropping.prediction import Ranking, first_order_gains, rank_units
from droprobust._model.arrays import take
from droprobust._model.drops import Drops
from droprobust._model.interface import Block, Refit, State

MAX_PIVOTS = 4
# The share of the way to its bound that a goal must be predicted to go, to be worth a refit.
WORTH_A_REFIT = 0.1
# The share that it must really go, to be worth another ranking.
WORTH_A_PIVOT = 0.7


class Flips(NamedTuple):
    """The smallest flipping set found for each goal."""

    n: np.ndarray  # inf where there is none
    value: np.ndarray
    zero_group: np.ndarray
    units: np.ndarray  # goals × budget; the first n are the set
    pivots: np.ndarray  # goals × MAX_PIVOTS, ended by 0

    @classmethod
    def none(cls, n_goals: int, budget: int) -> "Flips":
        return cls(
            np.full(n_goals, np.inf),
            np.full(n_goals, np.nan),
            np.zeros(n_goals, bool),
            np.zeros((n_goals, budget), np.int32),
            np.zeros((n_goals, MAX_PIVOTS), np.int32),
        )

    def offer(
        self, index: np.ndarray, point: Point, units: np.ndarray, pivots: np.ndarray | None = None
    ) -> None:
        """Keep those of the points that flip with fewer units than before."""
        better = (point.margin > 0) & (point.k < self.n[index])
        index = index[better]
        self.n[index], self.value[index] = point.k[better], point.value[better]
        self.zero_group[index] = point.zero_group[better]
        self.units[index, : units.shape[1]] = units[better]
        self.pivots[index] = 0 if pivots is None else pivots[better]

    def longest_of_use(self, index: np.ndarray, ranking: Ranking) -> np.ndarray:
        return np.minimum(ranking.n_useful, self.n[index] - 1).astype(int)


def starting_point(goals: Goals, base: Refit) -> Point:
    fit = take(base, goals.gene)
    return Point(
        np.zeros(len(goals.gene), int), goals.margin(fit), fit.state, goals.reported(fit), fit.zero_group
    )


def search(block: Block, goals: Goals, origin: Point, ranking: Ranking, flips: Flips, limits: Limits) -> None:
    """Improve ``flips`` along ``ranking``, and along new rankings where that disappoints."""
    index = np.arange(len(goals.gene))
    base, pivots = origin, np.zeros_like(flips.pivots)
    for n_pivots in range(MAX_PIVOTS + 1):
        longest = flips.longest_of_use(index, ranking)
        hopeful = ranking.at(longest) >= WORTH_A_REFIT * -origin.margin
        reached = shortest_prefix(block, goals, ranking, origin, np.where(hopeful, longest, 0), limits)
        flips.offer(index, reached, ranking.units, pivots)

        predicted = ranking.first_beyond(-origin.margin)
        found = np.isfinite(flips.n[index])
        near = reached.margin - base.margin >= WORTH_A_PIVOT * -base.margin
        halfway = np.minimum(-origin.margin, ranking.progress[:, -1]) / 2
        pivot = np.minimum(np.maximum(ranking.first_beyond(halfway) - 1, origin.k + 1), ranking.n_useful)
        disappointed = (predicted <= limits.budget) & (predicted < flips.n[index])
        again = (disappointed | (near & ~found)) & (origin.k < pivot)
        again &= pivot + 1 < np.minimum(flips.n[index], limits.budget + 1)
        if n_pivots == MAX_PIVOTS or not again.any():
            return
        index, goals, base, pivots, ranking = take((index, goals, base, pivots, ranking), again)
        pivots[:, n_pivots] = pivot[again]
        origin, ranking = _rank_again(block, goals, base.state, ranking, pivots[:, n_pivots], limits)
        flips.offer(index, origin, ranking.units, pivots)
        index, goals, base, pivots, ranking, origin = take(
            (index, goals, base, pivots, ranking, origin), origin.margin <= 0
        )


def _rank_again(
    block: Block, goals: Goals, start: State, ranking: Ranking, pivot: np.ndarray, limits: Limits
) -> tuple[Point, Ranking]:
    without = Drops.prefixes(ranking.units, pivot)
    point = probe(block, goals, without, start, limits)
    return point, rank_units(first_order_gains(block, goals, point.state, without), limits, without)


def replay(block: Block, goal: Goals, n: int, pivots: np.ndarray, limits: Limits) -> tuple[np.ndarray, bool]:
    """Rebuild one goal's set, and say whether a refit without it flips."""
    start = starting_point(goal, block.refit_all()).state
    ranking = rank_units(first_order_gains(block, goal, start), limits)
    for pivot in pivots[pivots > 0]:
        _, ranking = _rank_again(block, goal, start, ranking, np.array([pivot]), limits)
    units = ranking.units[:, :n]
    point = probe(block, goal, Drops.prefixes(units), start, limits)
    return units[0], bool(point.margin[0] > 0)

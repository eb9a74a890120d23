"""Refit along a ranking to find its shortest prefix that flips."""

from typing import NamedTuple

import numpy as np

from droprobust._dropping.limits import Limits, keep_masks
from droprobust._dropping.outcomes import Goals
from droprobust._dropping.prediction import Ranking, compounded
from droprobust._model.block import Block, take


class Point(NamedTuple):
    """A refit of each goal with the first k units of its ranking dropped."""

    k: np.ndarray
    margin: np.ndarray
    beta: np.ndarray
    value: np.ndarray
    zero_group: np.ndarray

    def copy(self) -> "Point":
        return Point(*(values.copy() for values in self))

    def put(self, index: np.ndarray, other: "Point") -> None:
        for ours, theirs in zip(self, other, strict=True):
            ours[index] = theirs


def probe(
    block: Block, goals: Goals, keep: np.ndarray, k: np.ndarray, start: np.ndarray, limits: Limits
) -> Point:
    """Refit each goal with its own weights. The margin is NaN where the set is not allowed."""
    fit = block.refit(goals.gene, keep, np.arange(len(keep)), start, goals.of_stat)
    return Point(
        k,
        np.where(limits.allow(fit), goals.margin(fit), np.nan),
        fit.beta,
        goals.reported(fit),
        fit.zero_group,
    )


def shortest_prefix(
    block: Block, goals: Goals, ranking: Ranking, origin: Point, longest: np.ndarray, limits: Limits
) -> Point:
    """Return each goal's shortest flipping prefix longer than ``origin``, or else the longest one tried.

    Probes take the real margin to be linear in the expected one: they extrapolate until a flip, and then
    close the bracket by false position. None passes the linear prediction before that has been tried, so
    where it holds the answer is never larger.
    """
    predicted = ranking.first_beyond(-origin.margin)
    ranking = compounded(ranking, goals, limits)
    low, high, longest = origin.copy(), origin.copy(), longest.copy()
    bracketed = np.zeros(len(longest), bool)
    # Illinois rule: an end that stays put counts for half as much each time, so that both ends move.
    low_pull, high_pull, flipped_last = -low.margin, np.zeros(len(longest)), np.zeros(len(longest), bool)
    n_misses = np.zeros(len(longest), int)
    next_k = np.minimum(np.maximum(ranking.first_beyond(-origin.margin), origin.k + 1), longest)
    active = np.flatnonzero(longest > origin.k)
    while len(active):
        k, own = next_k[active], take(ranking, active)
        start = low.beta[active]
        inside = bracketed[active]
        below, above = own.at(low.k[active]), own.at(high.k[active])
        share = np.divide(
            own.at(k) - below, above - below, out=np.zeros(len(k)), where=inside & (above > below)
        )
        start += share[:, None, None] * (high.beta[active] - start)
        point = probe(block, take(goals, active), keep_masks(limits.n_units, own.units, k), k, start, limits)

        flips, misses, barred = point.margin > 0, point.margin <= 0, np.isnan(point.margin)
        high.put(active[flips], take(point, flips))
        low.put(active[misses], take(point, misses))
        bracketed[active[flips]] = True
        longest[active[~misses]] = k[~misses] - 1
        low_pull[active] = np.where(misses, -point.margin, low_pull[active] / (1 + flipped_last[active]))
        high_pull[active] = np.where(flips, point.margin, high_pull[active] / (2 - flipped_last[active]))
        flipped_last[active] = flips
        n_misses[active] += misses

        below, above = own.at(low.k[active]), own.at(high.k[active])
        with np.errstate(divide="ignore", invalid="ignore"):
            between = below + (above - below) * low_pull[active] / (low_pull[active] + high_pull[active])
            achieved = low.margin[active] - origin.margin[active]
            beyond = np.where(achieved > 0, below * -origin.margin[active] / achieved, np.inf)
        stride = np.where(bracketed[active], 1, 4 ** np.clip(n_misses[active] - 2, 0, 15))
        guess = own.first_beyond(np.where(bracketed[active], between, beyond))
        guess = np.where(barred, (low.k[active] + k) // 2, guess)
        ceiling = np.minimum(longest, np.where(predicted > low.k, predicted, longest))[active]
        next_k[active] = np.minimum(np.maximum(guess, low.k[active] + stride), ceiling)
        active = active[longest[active] > low.k[active]]
    low.put(bracketed, take(high, bracketed))
    return low

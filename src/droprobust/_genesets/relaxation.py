"""A smooth stand-in for the ranking, and Frank-Wolfe steps and swaps that climb it.

"Is a target" becomes a sigmoid of a gene's distance from its bars, and a set's p-value the signed root of
the G-test of its soft 2×2 table. An *aim* asks that some sets all score above some others; its margin is the
soft minimum of the first less the soft maximum of the second.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from droprobust._genesets.contest import Contest
from droprobust._genesets.linear import Linear
from droprobust._genesets.refits import Units, as_units, indicator
from droprobust._model.arrays import take

WIDEST, NARROWEST = 0.5, 0.05
STEP = 0.15
# How sharply the soft minimum and maximum single out the deciding sets, on the scores' z scale.
SHARPNESS = 8.0
SWAP_CHOICES = 6
MAX_GENES = 600


class Aims(NamedTuple):
    """Searches that run side by side: with k units, lift the best of one pool over the weakest of another."""

    k: np.ndarray
    rising: np.ndarray  # aims × contenders
    n_rising: np.ndarray
    falling: np.ndarray
    n_falling: np.ndarray


def displacing(contest: Contest, k: int, n_sets: np.ndarray) -> Aims:
    inside = np.zeros((len(n_sets), len(contest.contenders)), bool)
    inside[:, contest.top_in_field] = True
    return Aims(np.full(len(n_sets), k), ~inside, n_sets, inside, n_sets)


def ousting(contest: Contest, k: np.ndarray, places: np.ndarray) -> Aims:
    own = np.arange(len(contest.contenders)) == contest.top_in_field[places, None]
    return Aims(k, ~own, np.full(len(k), contest.n_top), own, np.ones(len(k), int))


def _soft_edge(
    scores: np.ndarray, pool: np.ndarray, n: np.ndarray, sharpness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the soft minimum of each pool's n best scores, and its gradient."""
    pooled = np.where(pool, scores, -np.inf)
    nth = np.sort(pooled, axis=1)[np.arange(len(n)), -n][:, None]
    shares = np.exp(-sharpness * np.where(pooled >= nth, scores - nth, np.inf))
    total = shares.sum(axis=1, keepdims=True)
    return (nth - np.log(total) / sharpness)[:, 0], shares / total


def lead(scores: np.ndarray, aims: Aims, sharpness: float = SHARPNESS) -> tuple[np.ndarray, np.ndarray]:
    """Return each aim's margin, and its gradient in the scores."""
    risen, up = _soft_edge(scores, aims.rising, aims.n_rising, sharpness)
    fallen, down = _soft_edge(-scores, aims.falling, aims.n_falling, sharpness)
    return risen + fallen, up - down


class Relaxation:
    """The smooth margin under one linear prediction."""

    def __init__(self, contest: Contest, linear: Linear, anchor: Units = ()) -> None:
        values = linear.values([anchor])
        # Time goes with the genes, so only those that matter most take part: in good sets, and cheap to move.
        worth = (1 / contest.base.rank[contest.contenders].clip(contest.n_top)) @ contest.field.membership
        worth = worth[linear.movable.genes] / linear.movable.n_enough
        chosen = worth > (np.sort(worth)[-MAX_GENES - 1] if len(worth) > MAX_GENES else 0)
        self.linear = linear = linear.only(chosen)
        self.limits = contest.refitter.limits
        self.bars = contest.gates.bars.astype(np.float32)
        self.bars[0] = contest.cutoffs_at(values)[0]
        settled = contest.targets_at(values)[0]
        settled[linear.movable.genes] = False
        # The last row counts all targets.
        counted = sparse.vstack(
            [contest.field.membership, sparse.csr_array(contest.field.universe[None])]
        ).tocsr()
        self.settled = counted @ settled.astype(float)
        self.counted = counted[:, linear.movable.genes].toarray().astype(np.float32)
        self.sizes, self.n_genes = contest.field.sizes, contest.field.universe.sum()

    def margin(self, values: np.ndarray, aims: Aims, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the margins at movable genes' values (aims × genes × gates), and their gradients."""
        passing = 0.5 + 0.5 * np.tanh((values - self.bars) / np.float32(2 * width))
        is_target = passing.prod(axis=2)
        tallies = self.settled + is_target @ self.counted.T
        # Half a gene less brings the G-test's tail close to the hypergeometric one.
        both, n_targets = tallies[:, :-1] - 0.5, np.clip(tallies[:, -1:], 0.5, self.n_genes - 0.5)
        others = self.n_genes - n_targets
        table = np.maximum([both, n_targets - both, self.sizes - both, others - self.sizes + both], 0.05)
        share = self.sizes / self.n_genes * (1 - 1e-9)
        logs = np.log(
            table / [n_targets * share, n_targets * (1 - share), others * share, others * (1 - share)]
        )
        log_odds = logs[0] - logs[1] - logs[2] + logs[3]
        scores = np.copysign(np.sqrt(np.maximum(2 * (table * logs).sum(axis=0), 1e-4)), log_odds)
        margin, pull = lead(scores, aims)
        pull /= scores
        by_tally = np.column_stack([pull * log_odds, (pull * (logs[1] - logs[3])).sum(axis=1)]).astype(
            np.float32
        )
        return margin, ((by_tally @ self.counted) * is_target)[:, :, None] * (1 - passing) / np.float32(width)

    def _gains(self, gradient: np.ndarray) -> np.ndarray:
        gains = (self.linear.by_unit @ gradient.reshape(len(gradient), -1).T).T.copy()
        self.limits.protect(gains)
        return gains

    def climb(self, aims: Aims, starts: list[Units], n_steps: int, widest: float = WIDEST) -> list[Units]:
        """Take Frank-Wolfe steps from each start as the sigmoid narrows, and round."""
        dropped = indicator(starts, self.linear.n_units).toarray()
        values = self.linear.movable_values(starts)
        for width, step in zip(
            np.geomspace(widest, NARROWEST, n_steps),
            np.geomspace(STEP, STEP / 2, n_steps).tolist(),
            strict=True,
        ):
            corners = _largest(self._gains(self.margin(values, aims, width)[1]), aims.k)
            values += step * (self.linear.movable_values(corners) - values)
            dropped += step * (indicator(corners, self.linear.n_units).toarray() - dropped)
        self.limits.protect(dropped)
        return _largest(dropped, aims.k)

    def swap(self, aim: Aims, units: Units, n_rounds: int) -> Units:
        """Exchange one unit for another while that raises one aim's margin."""
        shape = self.linear.movable.intercept.shape
        for _ in range(n_rounds):
            values = self.linear.movable_values([units])
            gains = self._gains(self.margin(values, aim, 2 * NARROWEST)[1])[0]
            inside = np.array(units)
            leaving = inside[gains[inside].argsort()[:SWAP_CHOICES]]
            gains[inside] = -np.inf
            joining = np.array(_largest(gains[None], np.array([2 * SWAP_CHOICES]))[0], int)
            changes = self.linear.by_unit[joining][:, None] - self.linear.by_unit[leaving]
            options = np.concatenate([values, values + changes.reshape(len(joining) * len(leaving), *shape)])
            best = int(self.margin(options, take(aim, np.zeros(len(options), int)), NARROWEST)[0].argmax())
            if not best:
                break
            joins, leaves = divmod(best - 1, len(leaving))
            units = as_units(np.append(inside[inside != leaving[leaves]], joining[joins]))
        return units

    def shed(self, aim: Aims, units: Units) -> list[Units]:
        """List ever smaller subsets, each without the units that one aim misses least."""
        subsets = []
        while len(units) > 1:
            gradient = self.margin(self.linear.movable_values([units]), aim, 2 * NARROWEST)[1]
            inside = np.array(units)
            useful_first = np.argsort(-(self.linear.by_unit[inside] @ gradient.ravel()), kind="stable")
            units = as_units(inside[useful_first[: len(units) - 1 - len(units) // 50]])
            subsets.append(units)
        return subsets


def _largest(gains: np.ndarray, k: np.ndarray) -> list[Units]:
    most = min(int(k.max()), gains.shape[1])
    best = np.argpartition(-gains, most - 1, axis=1)[:, :most]
    best_gains = np.take_along_axis(gains, best, axis=1)
    best = np.take_along_axis(best, np.argsort(-best_gains, axis=1), axis=1)
    n_allowed = np.minimum(k, np.isfinite(best_gains).sum(axis=1))
    return [as_units(row[:n]) for row, n in zip(best, n_allowed, strict=True)]


def hard_lead(log_pval: np.ndarray, aims: Aims) -> np.ndarray:
    """Return margins from real p-values: positive where an aim is met."""
    return lead(-special.ndtri_exp(np.minimum(log_pval, -1e-9)), aims, sharpness=1e3)[0]

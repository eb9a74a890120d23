"""The linear prediction of which genes are targets, for the genes that the budget can move."""

from functools import partial
from typing import NamedTuple

import numpy as np

from droprobust._dropping.limits import Limits
from droprobust._dropping.prediction import rank_units
from droprobust._genesets.refits import Refitter, Units, indicator
from droprobust._model.arrays import concatenate, take
from droprobust._model.drops import Drops
from droprobust._model.interface import Block, Refit

# Refits often move a gene further than predicted.
LENIENCE = 1.25
# Slopes held at once; beyond this, the genes furthest from the cutoff stay where they are.
MAX_ENTRIES = 2**27


class Gates(NamedTuple):
    """What makes a gene a target: each of its gates' values, on the statistic's scale, is above a bar.

    The first gate is the one-sided statistic. With ``min_lfc``, the second is the effect's excess over it,
    in standard errors of the full fit.
    """

    sign: int
    lfc_null: float
    min_lfc: float
    se: np.ndarray
    cutoff: float

    @property
    def bars(self) -> np.ndarray:
        return np.array([self.cutoff, 0.0][: 1 + bool(self.min_lfc)])

    def values(self, fit: Refit, genes: np.ndarray) -> np.ndarray:
        """Return genes × gates."""
        stat = self.sign * fit.one_sided(self.sign * self.lfc_null)
        excess = (self.sign * fit.log2fc - self.min_lfc) / self.se[genes]
        return np.column_stack([stat, excess])[:, : len(self.bars)]


class Movable(NamedTuple):
    """Genes with slopes, along the first axis."""

    genes: np.ndarray
    intercept: np.ndarray  # genes × gates: the values with nothing dropped
    slopes: np.ndarray  # genes × gates × units, float32: the change when a unit is dropped
    n_needed: np.ndarray  # the units predicted to make or unmake the gene a target
    n_enough: np.ndarray  # the same, leniently
    binding: np.ndarray  # the gate that decides it


class Linear:
    """Predicted gate values of all genes, of which only the movable change."""

    def __init__(self, resting: np.ndarray, movable: Movable) -> None:
        self.resting, self.movable = resting, movable
        n_genes, n_gates, self.n_units = movable.slopes.shape
        self.by_unit = np.ascontiguousarray(movable.slopes.reshape(n_genes * n_gates, self.n_units).T)

    def only(self, which: np.ndarray) -> "Linear":
        """Let only the marked movable genes move."""
        return self if which.all() else Linear(self.resting, take(self.movable, which))

    def within(self, k: int) -> "Linear":
        return self.only(self.movable.n_enough <= k)

    def movable_values(self, sets: list[Units]) -> np.ndarray:
        """Return sets × movable genes × gates."""
        changes = indicator(sets, self.n_units) @ self.by_unit
        return self.movable.intercept + changes.reshape(len(sets), *self.movable.intercept.shape)

    def values(self, sets: list[Units]) -> np.ndarray:
        values = np.repeat(self.resting[None].astype(np.float32), len(sets), axis=0)
        values[:, self.movable.genes] = self.movable_values(sets)
        return values


def linearise(refitter: Refitter, gates: Gates) -> Linear:
    """Linearise with nothing dropped."""
    analysis, limits = refitter.analysis, refitter.limits
    most = max(MAX_ENTRIES // (limits.n_units * len(gates.bars)), 1)
    pieces: list[Movable] = []

    def nearest() -> Movable:
        joined = concatenate(pieces)
        return (
            joined
            if len(joined.genes) <= most
            else take(joined, np.sort(joined.n_enough.argsort(kind="stable")[:most]))
        )

    for piece in analysis.map(partial(_movable_genes, gates=gates, limits=limits)):
        pieces.append(piece)
        if sum(len(piece.genes) for piece in pieces) > 1.25 * most:
            pieces = [nearest()]
    return Linear(gates.values(refitter.base, np.arange(analysis.n_genes)), nearest())


def relinearise(linear: Linear, refitter: Refitter, gates: Gates, anchor: Units, which: np.ndarray) -> Linear:
    """Make the prediction exact and tangent at ``anchor``, for the movable genes marked in ``which``."""
    if not which.any():
        return linear
    values, slopes = refitter.analysis.gather(
        partial(_tangents, gates=gates, without=Drops.of_sets([anchor])), linear.movable.genes[which]
    )
    usable = np.isfinite(slopes).all(axis=(1, 2))
    movable = linear.movable._replace(
        intercept=linear.movable.intercept.copy(), slopes=linear.movable.slopes.copy()
    )
    rows = np.flatnonzero(which)[usable]
    movable.intercept[rows] = (values - slopes[:, :, list(anchor)].sum(axis=2))[usable]
    movable.slopes[rows] = slopes[usable]
    return Linear(linear.resting, movable)


def _tangents(block: Block, gates: Gates, without: Drops) -> tuple[np.ndarray, np.ndarray]:
    fit = block.refit_all(without)
    arguments = np.arange(len(block)), without.repeated(len(block)), fit.state
    slopes = [block.influence(*arguments, True, gates.sign * gates.lfc_null)]
    if gates.min_lfc:
        slopes.append(block.influence(*arguments, False) / gates.se[block.positions, None].astype(np.float32))
    return gates.values(fit, block.positions).astype(np.float32), np.stack(slopes, axis=1) * np.float32(
        -gates.sign
    )


def _movable_genes(block: Block, gates: Gates, limits: Limits) -> Movable:
    values, slopes = _tangents(block, gates, Drops.nothing())
    excess = values - gates.bars
    passes = excess >= 0
    is_target = passes.all(axis=1, keepdims=True)
    toward_bar = np.where(passes, -1, 1).astype(np.float32)[:, :, None]
    ranking = rank_units((slopes * toward_bar).reshape(-1, limits.n_units), limits)

    def needed(reach: float) -> tuple[np.ndarray, np.ndarray]:
        # A target falls with its easiest gate; another gene must pass its hardest.
        n = ranking.first_beyond(np.abs(excess).ravel() / reach).reshape(excess.shape)
        binding = np.where(is_target, -n, n * ~passes).argmax(axis=1)
        return n[np.arange(len(n)), binding], binding

    (n_needed, binding), (n_enough, _) = needed(1), needed(LENIENCE)
    return take(
        Movable(block.positions, values, slopes, n_needed, n_enough, binding), n_enough <= limits.budget
    )

"""Exact answers: refit every set of a size."""

import numpy as np

from droprobust._dropping.limits import Limits, all_sets
from droprobust._dropping.line_search import Point
from droprobust._dropping.outcomes import Goals
from droprobust._dropping.search import Flips
from droprobust._model.arrays import concatenate, take
from droprobust._model.drops import Drops
from droprobust._model.interface import Block, Refit, State

SETS_AT_ONCE = 128


def refit_sets(block: Block, genes: np.ndarray, start: State, sets: np.ndarray) -> Refit:
    """Refit each of ``genes`` without each of ``sets``. Results are sets × genes, without states."""
    gene, subset = np.tile(genes, len(sets)), np.repeat(np.arange(len(sets)), len(genes))
    fit = block.refit(gene, Drops.prefixes(sets)[subset], start[gene])
    return Refit(
        *(values.reshape(len(sets), len(genes)) for values in fit._replace(state=np.zeros(len(gene))))
    )


def refit_singles(block: Block, start: State) -> Refit:
    """Refit every gene without each unit in turn: units × genes."""
    genes = np.arange(len(block))
    return concatenate(
        [refit_sets(block, genes, start, sets) for sets in all_sets(block.n_units, 1, SETS_AT_ONCE)]
    )


def margins(goals: Goals, fit: Refit, limits: Limits) -> np.ndarray:
    """Return the margins of sets × goals, −inf where a set is not allowed."""
    return np.where(limits.allow(fit), goals.margin(fit), -np.inf)


def offer_best(
    flips: Flips, index: np.ndarray, goals: Goals, sets: np.ndarray, fit: Refit, limits: Limits
) -> None:
    """Offer each goal the set that takes it furthest; ``fit`` is sets × goals."""
    margin = margins(goals, fit, limits)
    best = margin.argmax(axis=0), np.arange(len(index))
    k = np.full(len(index), sets.shape[1])
    point = Point(k, margin[best], fit.state[best], goals.reported(fit)[best], fit.zero_group[best])
    flips.offer(index, point, sets[best[0]])


def try_every_set(block: Block, goals: Goals, start: State, size: int, flips: Flips, limits: Limits) -> None:
    """Improve ``flips`` with every set of ``size``, for the goals that have none as small."""
    for sets in all_sets(block.n_units, size, SETS_AT_ONCE):
        index = np.flatnonzero(flips.n > size)
        if not len(index):
            return
        genes, column = np.unique(goals.gene[index], return_inverse=True)
        fit = take(refit_sets(block, genes, start, sets), (slice(None), column))
        offer_best(flips, index, take(goals, index), sets, fit, limits)

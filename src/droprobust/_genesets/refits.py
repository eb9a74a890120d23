"""Refits of many genes without the same units."""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from droprobust._dropping.enumeration import SETS_AT_ONCE, refit_sets
from droprobust._dropping.limits import Limits, all_sets
from droprobust._model.analysis import Analysis
from droprobust._model.arrays import concatenate, take
from droprobust._model.drops import Drops
from droprobust._model.interface import Block, Refit, State

Units = tuple[int, ...]  # ascending


def as_units(units: np.ndarray) -> Units:
    return tuple(sorted(units.tolist()))


def indicator(sets: list[Units], n_units: int) -> sparse.csr_array:
    """Return sets × units, 1 where a set has the unit."""
    pointers = np.cumsum([0, *map(len, sets)])
    units = np.fromiter(chain.from_iterable(sets), int, pointers[-1])
    return sparse.csr_array((np.ones(len(units), np.float32), units, pointers), (len(sets), n_units))


class Results(NamedTuple):
    """Every tested gene's result: sets × genes, NaN where a refit did not converge."""

    log2fc: np.ndarray
    stat: np.ndarray
    evidence: np.ndarray
    allowed: np.ndarray


class Refitter:
    """Full refits, each done once for both directions."""

    def __init__(self, analysis: Analysis, limits: Limits) -> None:
        self.analysis, self.limits = analysis, limits
        self.base = analysis.refit()
        self._known: dict[Units, Results] = {(): self._results(take(self.base, None))}

    def without(self, sets: list[Units]) -> Results:
        new = [units for units in dict.fromkeys(sets) if units not in self._known]
        if new:
            everything = np.ones((len(new), self.analysis.n_genes), bool)
            fit = self.some_genes(new, everything)
            self._remember(
                new, Refit(*(values.reshape(*everything.shape, *values.shape[1:]) for values in fit))
            )
        return concatenate([self._known[units] for units in sets])

    def every_set(self, size: int) -> list[Units]:
        """Refit without each set of a size, in one pass over the counts."""
        batches = list(all_sets(self.limits.n_units, size, SETS_AT_ONCE))
        sets = [as_units(units) for batch in batches for units in batch]
        if any(units not in self._known for units in sets):
            by_gene = self.analysis.gather(
                partial(_refit_batches, batches=batches), label=f"Refitting every set of {size}"
            )
            self._remember(sets, Refit(*(values.T for values in by_gene)))
        return sets

    def some_genes(self, sets: list[Units], wanted: np.ndarray) -> Refit:
        """Refit the pairs marked in ``wanted``, sets × genes; results are in the order of ``np.nonzero``."""
        run = partial(_refit_pairs, without=Drops.of_sets(sets), wanted=wanted, start=self.base.state)
        subset, fit = self.analysis.gather(run, np.flatnonzero(wanted.any(axis=0)))
        return take(fit, np.argsort(subset, kind="stable"))

    def _results(self, fit: Refit) -> Results:
        log2fc, stat, evidence = (
            np.where(fit.converged, values, np.nan) for values in (fit.log2fc, fit.stat, fit.evidence)
        )
        return Results(log2fc, stat, evidence, self.limits.allow(fit).sum(axis=1) > 0)

    def _remember(self, sets: list[Units], fit: Refit) -> None:
        results = self._results(fit)
        for row, units in enumerate(sets):
            self._known[units] = take(results, slice(row, row + 1))


def _refit_pairs(block: Block, without: Drops, wanted: np.ndarray, start: State) -> tuple[np.ndarray, Refit]:
    subset, gene = np.nonzero(wanted[:, block.positions])
    return subset, block.refit(gene, without[subset], start[block.positions[gene]])


def _refit_batches(block: Block, batches: list[np.ndarray]) -> Refit:
    start = block.refit_all().state
    fit = concatenate([refit_sets(block, np.arange(len(block)), start, sets) for sets in batches])
    return Refit(*(values.T for values in fit))

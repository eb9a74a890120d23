"""The top sets of one direction, and three ways to judge a set of units: predict, screen and verify."""

from typing import NamedTuple

import numpy as np

from droprobust._genesets.enrichment import Collection, Standings
from droprobust._genesets.linear import Gates, Linear
from droprobust._genesets.refits import Refitter, Results, Units
from droprobust._model.arrays import concatenate, take
from droprobust._model.significance import Threshold, adjust

DIRECTIONS = {"up": 1, "down": -1}
# Predictions rank only this many of the best sets.
N_CONTENDERS = 300
SETS_AT_ONCE = 256
# The level at which a top set counts as enriched.
SET_FDR = 0.05


class Trial(NamedTuple):
    """A set of units, and the ranks of the top sets after a full refit without it."""

    units: Units
    ranks: np.ndarray


class Contest:
    """Holds every verified trial, since one made for one question may answer another."""

    def __init__(
        self,
        refitter: Refitter,
        collection: Collection,
        threshold: Threshold,
        sign: int,
        min_lfc: float,
        n_top: int,
    ) -> None:
        self.refitter, self.collection, self.threshold, self.n_top = refitter, collection, threshold, n_top
        base, n_genes = refitter.base, refitter.analysis.n_genes
        self._cutoffs = threshold.cutoff(np.arange(n_genes + len(threshold.held) + 1), n_genes)
        self._held = threshold.size_at(threshold.held[threshold.held <= threshold.fdr]).astype(np.float32)
        self.gates = Gates(
            sign,
            refitter.analysis.test.lfc_null,
            min_lfc,
            np.fmax(base.se, 1e-6),
            threshold.cutoff_of(base.evidence),
        )
        self.targets = self._exact_targets(refitter.without([()]))[0]
        self.base = self.standings_without(())
        self.order = self.base.rank.argsort()
        self.top = self.order[:n_top]
        self.contenders = np.sort(self.order[: max(N_CONTENDERS, 3 * n_top)])
        self.field = collection.subset(self.contenders)
        self.top_in_field = np.searchsorted(self.contenders, self.top)
        self.trials: dict[Units, Trial] = {(): Trial((), self.base.rank[self.top])}

    def status(self) -> str:
        """Say whether the ranking means anything."""
        log_pval = self.base.log_pval[self.order]
        if not self.base.overlap.any():
            return "no_targets"
        if adjust(np.exp(log_pval))[self.n_top - 1] > SET_FDR:
            return "not_significant"
        return "tied" if log_pval[self.n_top - 1] == log_pval[self.n_top] else "ok"

    def n_displaced(self, ranks: np.ndarray) -> np.ndarray:
        return (ranks > self.n_top).sum(axis=-1)

    def best(self, k: int) -> Trial:
        """Return the trial of at most k units that displaces most, with the fewest units."""
        within = (trial for trial in self.trials.values() if len(trial.units) <= k)
        return max(
            within, key=lambda trial: (self.n_displaced(trial.ranks), -len(trial.units), trial.ranks.sum())
        )

    def smallest_ousting(self, place: int) -> Trial | None:
        ousting = (trial for trial in self.trials.values() if trial.ranks[place] > self.n_top)
        return min(ousting, key=lambda trial: (len(trial.units), -trial.ranks[place]), default=None)

    def standings_without(self, units: Units) -> Standings:
        return take(self.collection.standings(self._exact_targets(self.refitter.without([units]))), 0)

    def verify(self, sets: list[Units]) -> None:
        """Refit every gene, and redo Benjamini-Hochberg and the enrichment."""
        for first in range(0, len(sets), SETS_AT_ONCE):
            batch = sets[first : first + SETS_AT_ONCE]
            results = self.refitter.without(batch)
            ranks = self.collection.standings(self._exact_targets(results)).rank[:, self.top]
            for row in np.flatnonzero(results.allowed):
                self.trials[batch[row]] = Trial(batch[row], ranks[row])

    def predict(self, linear: Linear, sets: list[Units]) -> Standings:
        """Rank the contenders by the linear prediction."""
        batches = (sets[first : first + SETS_AT_ONCE] for first in range(0, len(sets), SETS_AT_ONCE))
        return concatenate([self.field.standings(self.targets_at(linear.values(batch))) for batch in batches])

    def screen(self, linear: Linear, sets: list[Units]) -> Standings:
        """Rank the contenders after refitting only the genes whose side of the cutoff is in doubt."""
        values = linear.values(sets)
        doubt = 0.08 + 0.6 * np.abs(values - linear.resting)
        excess = values - self.gates.bars
        # Moving a little either way, a gene is in doubt if it could pass every gate and could fail one.
        near = (excess + doubt > 0).all(axis=2) & (excess - doubt < 0).any(axis=2)
        near[:, 0] = True  # so that a set that is not allowed shows as such
        fit = self.refitter.some_genes(sets, near)
        row, gene = np.nonzero(near)
        values[row, gene] = np.where(fit.converged[:, None], self.gates.values(fit, gene), values[row, gene])
        values[np.bincount(row, self.refitter.limits.allow(fit)) == 0] = linear.resting
        return self.field.standings(self.targets_at(values))

    def cutoffs_at(self, values: np.ndarray) -> np.ndarray:
        """Redo Benjamini-Hochberg on gate values, sets × genes × gates, on the statistic's scale."""
        stat = values[:, :, 0]
        band = (2 * self.gates.lfc_null / self.gates.se).astype(stat.dtype) if self.gates.lfc_null else 0
        sizes = np.hstack([np.maximum(stat, -stat - band), np.tile(self._held, (len(stat), 1))])
        passing = np.sort(sizes, axis=1)[:, ::-1] >= self._cutoffs[1 : sizes.shape[1] + 1]
        return self._cutoffs[
            np.where(passing.any(axis=1), passing.shape[1] - passing[:, ::-1].argmax(axis=1), 0)
        ]

    def targets_at(self, values: np.ndarray) -> np.ndarray:
        return (values[:, :, 0] >= self.cutoffs_at(values)[:, None]) & (values[:, :, 1:] >= 0).all(axis=2)

    def _exact_targets(self, results: Results) -> np.ndarray:
        significant = np.stack([self.threshold.significant(stat) for stat in results.evidence])
        large = self.gates.sign * results.log2fc >= self.gates.min_lfc if self.gates.min_lfc else True
        return significant & (self.gates.sign * results.evidence > 0) & large

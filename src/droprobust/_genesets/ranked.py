"""Enrichments of every gene's statistic. Their scores are smooth enough for influences to chain through."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from droprobust._genesets.enrichment import Enrichment, Forecast, Standings, ranks_of
from droprobust._genesets.refits import Results, Units, as_units, indicator
from droprobust._model.drops import Drops
from droprobust._model.interface import Block

N_MOVED_GENES = 10


class Ranked(Enrichment):
    """As in decoupler, a gene whose statistic is exactly 0 takes no part."""

    n_contenders = 120
    merit_of_score = 1.0

    def statistics(self, results: Results) -> np.ndarray:
        return np.where(self.collection.universe, np.nan_to_num(results.stat), 0)

    @abstractmethod
    def test(self, stat: np.ndarray, sets: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores and the log p-values of some sets, by default all."""

    @abstractmethod
    def slopes(self, stat: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Differentiate some sets' scores in the statistics: sets × genes."""

    def standings(self, units: Units) -> Standings:
        [results] = self.refitter.without([units])
        score, log_pval = self.test(self.statistics(results))
        return Standings(
            self.collection.overlaps(self.targets(results)), log_pval, ranks_of(self.sign * score), score
        )

    def merits(self, standings: Standings) -> np.ndarray:
        return self.sign * self.merit_of_score * standings.score

    @cached_property
    def _known_merits(self) -> dict[Units, np.ndarray]:
        return {}

    def merits_without(self, units: Units, contenders: np.ndarray) -> np.ndarray:
        """Refit, and test the contenders alone. A set that is not allowed changes nothing."""
        if not self.refitter.without([units])[0].allowed:
            units = ()
        if units not in self._known_merits:
            score = self.test(self.statistics(*self.refitter.without([units])), contenders)[0]
            self._known_merits[units] = self.sign * self.merit_of_score * score
        return self._known_merits[units]

    def forecast(self, contenders: np.ndarray, order: np.ndarray, n_top: int) -> "ScoreForecast":
        return ScoreForecast.at(self, contenders, np.isin(contenders, order[:n_top]), ())

    def moved_genes(self, units: Units, gene_set: int) -> np.ndarray:
        before, after = map(self.statistics, self.refitter.without([(), units]))
        genes = self.collection.genes_of(gene_set)
        change = self.sign * (self.slopes(before, np.array([gene_set]))[0] * (after - before))[genes]
        return genes[np.argsort(change, kind="stable")[: min((change < 0).sum(), N_MOVED_GENES)]]


@dataclass(frozen=True)
class ScoreForecast(Forecast):
    """The contenders' merits, linear in the dropped units. It is its own smooth surface."""

    enrichment: Ranked
    contenders: np.ndarray
    is_top: np.ndarray
    intercept: np.ndarray
    by_unit: np.ndarray
    pool: np.ndarray
    pull: np.ndarray  # each unit's summed squared influence on the genes' statistics

    n_screened = 1

    @classmethod
    def at(
        cls, enrichment: Ranked, contenders: np.ndarray, is_top: np.ndarray, anchor: Units
    ) -> "ScoreForecast":
        refitter, scale = enrichment.refitter, enrichment.sign * enrichment.merit_of_score
        stat = enrichment.statistics(*refitter.without([anchor]))
        in_stat = (-scale * enrichment.slopes(stat, contenders)).astype(np.float32)
        by_unit, pull = (
            np.zeros((refitter.limits.n_units, len(contenders)), np.float32),
            np.zeros(refitter.limits.n_units),
        )
        for piece, own in refitter.map(partial(_chain, in_stat=in_stat, without=Drops.of_sets([anchor]))):
            by_unit += piece
            pull += own
        intercept = enrichment.merits_without(anchor, contenders) - by_unit[list(anchor)].sum(axis=0)
        return cls(
            enrichment,
            contenders,
            is_top,
            intercept.astype(np.float32),
            by_unit,
            np.arange(len(by_unit)),
            pull,
        )

    def features(self, sets: list[Units]) -> np.ndarray:
        return self.intercept + indicator(sets, self.pool) @ self.by_unit

    def predict(self, sets: list[Units]) -> np.ndarray:
        return self.features(sets)

    def merits(
        self, features: np.ndarray, _width: float
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        return features, lambda in_merits: in_merits.astype(np.float32)

    def screen(self, sets: list[Units]) -> np.ndarray:
        self.enrichment.refitter.without(sets)
        return np.stack([self.enrichment.merits_without(units, self.contenders) for units in sets])

    def surface(self, anchor: Units = ()) -> "ScoreForecast":  # noqa: ARG002
        return self

    def moved_to(self, anchor: Units) -> "ScoreForecast":
        return self.at(self.enrichment, self.contenders, self.is_top, anchor)

    def suggestions(self, k: int) -> list[Units]:
        """Return the k units that are most influential to first order: on the top sets, and on all genes."""
        gains = np.stack([-self.by_unit[:, self.is_top].sum(axis=1), self.pull])
        self.enrichment.refitter.limits.protect(gains)
        return [as_units(np.argsort(-own, kind="stable")[:k]) for own in gains]


def _chain(block: Block, in_stat: np.ndarray, without: Drops) -> tuple[np.ndarray, np.ndarray]:
    gene, without = np.arange(len(block)), without.repeated(len(block))
    fit = block.refit(gene, without)
    influence = block.influence(
        gene, without, fit.state, True, np.sign(fit.log2fc) * block.lfc_null if block.lfc_null else 0.0
    )
    influence[~fit.converged | (fit.stat == 0)] = 0
    np.nan_to_num(influence, copy=False, posinf=0, neginf=0)
    return influence.T @ in_stat[:, block.positions].T, np.einsum("gu,gu->u", influence, influence)

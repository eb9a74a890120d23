"""A comparison as the diagnosis sees it: the user's own, or its twin."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from droprobust._blocks.local import GeneBlocks
from droprobust._dropping.audit import Findings, Plan, audit
from droprobust._dropping.limits import budget_of, find_limits
from droprobust._dropping.outcomes import OUTCOMES, Calls, Goals
from droprobust._model.analysis import Analysis
from droprobust._model.arrays import take
from droprobust._model.glm.block import optimum_of
from droprobust._model.glm.fit import fit_study
from droprobust._model.glm.fitted import FittedGlm
from droprobust._model.glm.study import Study
from droprobust._model.significance import Threshold
from droprobust._model.values.block import ValueTest

CHECKED = ("erase_significance", "halve_effect")
# Verdicts turn on up to 1% of cells against three times as many, so the search has to look beyond 3%.
BUDGET_SHARE, LEAST_BUDGET = 0.05, 4
STORED_SHARE = 0.01


class Audited(NamedTuple):
    """Some significant genes' goals, and what was found for them."""

    genes: np.ndarray
    goals: Goals
    found: Findings
    plan: Plan

    def column(self, name: str, outcome: str) -> np.ndarray:
        """Return a finding for each gene, NaN where the outcome does not apply."""
        own = self.goals.outcome == list(OUTCOMES).index(outcome)
        values = np.full(len(self.genes), np.nan)
        values[np.searchsorted(self.genes, self.goals.gene[own])] = getattr(self.found, name)[own]
        return values


@dataclass(frozen=True)
class Subject:
    """A fitted test, and what it was fitted to."""

    test: FittedGlm | ValueTest
    values: GeneBlocks
    columns: np.ndarray  # of the tested genes
    calls: Calls

    @classmethod
    def of_glm(
        cls,
        study: Study,
        counts: GeneBlocks,
        columns: np.ndarray,
        fdr: float,
        given: np.ndarray | None = None,
    ) -> "Subject":
        fit, dispersions, df = fit_study(study, counts, columns, given)
        fit, dispersions, columns = take((fit, dispersions, columns), fit.converged)
        test = FittedGlm(study, optimum_of(fit.state), dispersions, given is not None)
        return cls(
            test,
            counts,
            columns,
            Calls(fit.log2fc, fit.evidence, fit.mean_count, Threshold(fdr, df), study.lfc_null),
        )

    @classmethod
    def of_values(
        cls, test: ValueTest, values: GeneBlocks, columns: np.ndarray, threshold: Threshold
    ) -> "Subject":
        fit = test.analysis(values, columns).refit()
        return cls(test, values, columns, Calls(fit.log2fc, fit.evidence, fit.mean_count, threshold, 0.0))

    @property
    def in_group(self) -> np.ndarray:
        """A flag a cell."""
        return self.test.in_group if isinstance(self.test, ValueTest) else self.test.study.cell_in_group

    @property
    def significant(self) -> np.ndarray:
        return np.flatnonzero(self.calls.significant)

    def analysis(self, unit_of_cell: np.ndarray) -> Analysis:
        return self.test.analysis(self.values, self.columns, unit_of_cell, reestimate=True)

    def audit_cells(self, genes: np.ndarray) -> Audited:
        n_cells = len(self.in_group)
        analysis = self.analysis(np.arange(n_cells))
        limits = find_limits(analysis, min(max(budget_of(BUDGET_SHARE, n_cells), LEAST_BUDGET), n_cells // 2))
        plan = Plan(limits, True, False, 0, budget_of(STORED_SHARE, n_cells), counts_singles=False)
        goals = self.calls.goals(CHECKED, genes, np.inf, room=True)
        return Audited(genes, goals, audit(analysis, goals, plan), plan)

    def audit_donors(self, genes: np.ndarray, donor_of_cell: np.ndarray) -> Audited:
        analysis = self.analysis(donor_of_cell)
        plan = Plan(find_limits(analysis, 1), True, True, 1, 1)
        goals = self.calls.goals(CHECKED[:1], genes, np.inf, room=True)
        return Audited(genes, goals, audit(analysis, goals, plan), plan)


class RawCounts(NamedTuple):
    """The counts that normalised values came from."""

    blocks: GeneBlocks
    columns: np.ndarray  # of each tested gene, in any order
    scale: np.ndarray  # what each cell's counts were multiplied by before the log

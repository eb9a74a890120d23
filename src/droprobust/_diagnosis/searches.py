"""The searches that checks share: for the fewest cells, and without each donor."""

from typing import NamedTuple

import numpy as np

from droprobust._dropping.audit import AuditResult, Plan, audit
from droprobust._dropping.limits import budget_of, find_limits
from droprobust._dropping.outcomes import OUTCOMES, Goals, goals_for
from droprobust._model.fitted import FittedTest

ERASE, HALVE = "erase_significance", "halve_effect"
CHECKED = (ERASE, HALVE)
# Verdicts turn on up to 1% of cells against three times as many, so the search has to look beyond 3%.
BUDGET_SHARE, LEAST_BUDGET = 0.05, 4
STORED_SHARE = 0.01


class Audited(NamedTuple):
    """Some significant genes' goals, and what was found for them."""

    genes: np.ndarray
    goals: Goals
    found: AuditResult
    plan: Plan

    def column(self, name: str, outcome: str) -> np.ndarray:
        """Return a finding for each gene, NaN where the outcome does not apply."""
        own = self.goals.outcome == list(OUTCOMES).index(outcome)
        values = np.full(len(self.genes), np.nan)
        values[np.searchsorted(self.genes, self.goals.gene[own])] = getattr(self.found, name)[own]
        return values


def search_cells(test: FittedTest, genes: np.ndarray) -> Audited:
    n_cells, analysis = len(test.in_group), test.analysis(reestimate=True)
    plan = Plan(
        limits=find_limits(analysis, min(max(budget_of(BUDGET_SHARE, n_cells), LEAST_BUDGET), n_cells // 2)),
        verify=True,
        by_column=False,
        enumerated=0,
        largest_stored=budget_of(STORED_SHARE, n_cells),
        counts_singles=False,
    )
    goals = goals_for(test.calls, CHECKED, genes, np.inf, room=True)
    return Audited(genes, goals, audit(analysis, goals, plan), plan)


def search_donors(test: FittedTest, genes: np.ndarray, donor_of_cell: np.ndarray) -> Audited:
    analysis = test.analysis(donor_of_cell, reestimate=True)
    plan = Plan(find_limits(analysis, 1), verify=True, by_column=True, enumerated=1, largest_stored=1)
    goals = goals_for(test.calls, [ERASE], genes, np.inf, room=True)
    return Audited(genes, goals, audit(analysis, goals, plan), plan)

"""The test with donors as the replicates: each donor's cells of each group are summed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from droprobust._diagnosis.case import Case
from droprobust._diagnosis.checks.donors import NO_DONORS
from droprobust._diagnosis.findings import Finding, Findings, NotRun
from droprobust._model.calls import direction_of
from droprobust._model.fitted import cells_by_side
from droprobust._model.significance import adjust

ACROSS_DONORS_LEVEL = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class AcrossDonors(Finding):
    """Each gene's result across donors."""

    NAME = "across_donors"

    pval: np.ndarray
    disagrees: np.ndarray  # the effect goes the other way than among cells
    n_significant: int  # of all tested genes, at the fit's own false discovery rate
    paired: bool

    @classmethod
    def look(cls, case: Case, _earlier: Findings) -> Self | NotRun:
        if case.donors is None:
            return NO_DONORS
        present = cells_by_side(case.donors.of_cell, case.test.in_group) > 0
        if present.sum(axis=0).min() < 2:
            return NotRun("a group has only one donor")
        paired = bool(present.all(axis=1).sum() >= max(2, len(present) / 2))
        if (found := case.test.across_donors(case.donors.of_cell, paired=paired)) is None:
            return NotRun("the design leaves no replicates among the donors")
        calls = case.test.calls
        agrees = direction_of(calls.evidence, calls.log2fc) * found.stat > 0
        return cls(
            pval=found.pval[case.genes],
            disagrees=(np.isfinite(found.pval) & ~agrees)[case.genes],
            n_significant=int((adjust(found.pval) <= calls.threshold.fdr).sum()),
            paired=found.paired,
        )

    @property
    def flagged(self) -> np.ndarray:
        return (self.pval > ACROSS_DONORS_LEVEL) | self.disagrees

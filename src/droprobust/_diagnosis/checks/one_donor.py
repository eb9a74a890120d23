"""Genes that lose their significance, and half their effect, without one donor."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from droprobust._diagnosis.case import Case
from droprobust._diagnosis.checks.donors import NO_DONORS
from droprobust._diagnosis.findings import Finding, Findings, NotRun
from droprobust._diagnosis.searches import Audited
from droprobust._model.calls import direction_of
from droprobust._model.fitted import FittedTest, cells_by_side

DONOR_DEVIATIONS = 2.75


@dataclass(frozen=True, eq=False, kw_only=True)
class OneDonor(Finding):
    """For each gene, the donor that takes most of its effect, among those that erase it if any does."""

    NAME = "one_donor"

    donor: np.ndarray  # among the donors' names, or -1 if none can be dropped
    log2fc_without: np.ndarray
    erases: np.ndarray
    halves: np.ndarray  # by more than chance would

    @classmethod
    def look(cls, case: Case, _earlier: Findings) -> Self | NotRun:
        if case.donors is None:
            return NO_DONORS
        if case.by_donors is None:
            return NotRun("each group is one donor")
        return cls.of(case.test, case.by_donors, case.donors.of_cell)

    @classmethod
    def of(cls, test: FittedTest, audited: Audited, donor_of_cell: np.ndarray) -> Self:
        calls, effects, genes = test.calls, audited.found.unit_effects, audited.genes
        assert effects is not None
        log2fc, evidence = (values[: len(genes)] for values in (effects.log2fc_after, effects.evidence_after))
        direction = direction_of(calls.evidence[genes], calls.log2fc[genes])[:, None]
        erases = direction * evidence < calls.cutoff_with_room(-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            left = np.nan_to_num(log2fc / calls.log2fc[genes, None], nan=np.inf).clip(-1e3, 1e3)
        worst = np.arange(len(genes)), (left - 1e4 * erases + 1e4 * np.isnan(evidence)).argmin(axis=1)

        # Losing any cells moves an effect by chance, by so many standard errors, as variances subtract.
        cells = cells_by_side(donor_of_cell, test.in_group)
        sides = cells.sum(axis=0)
        chance = np.sqrt((1 / (sides - cells).clip(0.5)).sum(axis=1) / (1 / sides).sum() - 1)
        lost = (1 - left[worst]) * np.abs(calls.evidence[genes])
        return cls(
            donor=np.where(np.isnan(evidence[worst]), -1, worst[1]),
            log2fc_without=log2fc[worst],
            erases=erases[worst],
            halves=(left[worst] <= 0.5) & (lost >= DONOR_DEVIATIONS * chance[worst[1]]),
        )

    @property
    def flagged(self) -> np.ndarray:
        return self.erases & self.halves

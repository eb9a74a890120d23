"""How the donors are spread over the two groups."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from droprobust._diagnosis.case import Case
from droprobust._diagnosis.findings import Finding, Findings, NotRun
from droprobust._model.fitted import cells_by_side

NO_DONORS = NotRun("no column of donors was named")


@dataclass(frozen=True, eq=False, kw_only=True)
class Donors(Finding):
    """Names and cells are None in some diagnoses of release 313eaae."""

    NAME = "donors"

    column: str
    n_reference: int
    n_group: int
    names: np.ndarray | None = None
    cells: np.ndarray | None = None  # donors × (reference, group)

    @classmethod
    def look(cls, case: Case, _earlier: Findings) -> Self | NotRun:
        if case.donors is None:
            return NO_DONORS
        cells = cells_by_side(case.donors.of_cell, case.test.in_group)
        n_reference, n_group = (cells > 0).sum(axis=0).tolist()
        return cls(
            column=case.donors.column,
            n_reference=n_reference,
            n_group=n_group,
            names=case.donors.names,
            cells=cells,
        )

    @property
    def fewest(self) -> int:
        return min(self.n_reference, self.n_group)

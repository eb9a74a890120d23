"""In how many donors each effect is seen."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from droprobust._blocks.local import sum_by_label
from droprobust._diagnosis.case import Case
from droprobust._diagnosis.checks.donors import no_donors
from droprobust._diagnosis.findings import Finding, Findings, NotRun

# A donor shows an effect if it has this share of the average difference.
LEAST_SHARE = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class Agreement(Finding):
    """Paired donors are each compared with themselves.

    Otherwise each donor is compared with the other group's average, and the group that agrees less is given.
    """

    NAME = "agreement"

    n_donors: np.ndarray
    n_agree: np.ndarray
    side: np.ndarray  # whose donors were counted: 0 for the reference, 1 for the group, −1 for pairs

    @classmethod
    def look(cls, case: Case, _earlier: Findings) -> Self | NotRun:
        if case.donors is None:
            return no_donors(case)
        present, sample = case.replicates, 2 * case.donors.of_cell + case.test.in_group
        sizes = np.bincount(sample, case.test.cell_sizes, present.size).clip(1e-300)
        sums = case.of_genes(partial(sum_by_label, sample, present.size), present.size)
        means = (case.directions[:, None] * sums / sizes).reshape(-1, *present.shape)
        if case.paired:
            differences = [np.diff(means[:, present.all(axis=1)], axis=2)[..., 0]]
        else:
            reference, group = (means[:, present[:, side], side] for side in (0, 1))
            differences = [group - reference.mean(axis=1)[:, None], group.mean(axis=1)[:, None] - reference]
        n = np.array([own.shape[1] for own in differences])
        agree = np.stack(
            [(own > LEAST_SHARE * own.mean(axis=1).clip(0)[:, None]).sum(axis=1) for own in differences]
        )
        less = (agree / n[:, None]).argmin(axis=0)
        side = np.full(len(less), -1) if case.paired else 1 - less
        return cls(n_donors=n[less], n_agree=agree[less, np.arange(len(less))], side=side)

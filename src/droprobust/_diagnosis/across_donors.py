"""The test with donors as the replicates: each donor's cells of each group are summed."""

from functools import partial
from typing import NamedTuple

import numpy as np

from droprobust._blocks.local import block_size, sum_by_label
from droprobust._diagnosis.subject import RawCounts, Subject
from droprobust._dropping.outcomes import direction_of
from droprobust._model.drops import members_of
from droprobust._model.glm.basis import estimable_columns
from droprobust._model.glm.fitted import FittedGlm
from droprobust._model.glm.study import Study, two_groups
from droprobust._model.significance import adjust, pvalues_at


class AcrossDonors(NamedTuple):
    """An entry a tested gene."""

    pval: np.ndarray
    agrees: np.ndarray  # the effect goes the same way as among cells
    n_significant: int  # at the fit's own false discovery rate
    paired: bool


def donors_by_side(donor_of_cell: np.ndarray, in_group: np.ndarray) -> np.ndarray:
    """Return donors × (reference, group): the number of cells."""
    return np.bincount(2 * donor_of_cell + in_group, minlength=2 * donor_of_cell.max() + 2).reshape(-1, 2)


def compare_donors(real: Subject, raw: RawCounts | None, donor_of_cell: np.ndarray) -> AcrossDonors | None:
    """Return None where the donors leave nothing to estimate a variance from."""
    present = donors_by_side(donor_of_cell, real.in_group) > 0
    if present.sum(axis=0).min() < 2:
        return None
    n_paired = int(present.all(axis=1).sum())
    paired = n_paired >= max(2, len(present) / 2)
    if isinstance(real.test, FittedGlm):
        found = _by_counts(
            real, real.test.study, RawCounts(real.values, real.columns, np.ones(0)), donor_of_cell, paired
        )
    elif raw is not None:
        found = _by_counts(real, two_groups(real.in_group, 1 / raw.scale), raw, donor_of_cell, paired)
    else:
        found = _by_means(real, donor_of_cell, present, paired)
    if found is None:
        return None
    stat, pval, paired = found
    agrees = direction_of(real.calls.evidence, real.calls.log2fc) * stat > 0
    return AcrossDonors(pval, agrees, int((adjust(pval) <= real.calls.threshold.fdr).sum()), paired)


def _by_counts(
    real: Subject, study: Study, raw: RawCounts, donor_of_cell: np.ndarray, paired: bool
) -> tuple[np.ndarray, np.ndarray, bool] | None:
    arm = (
        np.zeros(study.n_cells, int) if study.arm_of_row is None else study.arm_of_row[study.row_of_cell] + 1
    )
    combined = (2 * donor_of_cell + study.cell_in_group) * (arm.max() + 1) + arm
    _, first, sample_of_cell = np.unique(combined, return_index=True, return_inverse=True)
    if (
        study.sample_of_cell is not None
        and np.array_equal(study.row_of_cell[first][sample_of_cell], study.row_of_cell)
        and len(first) == study.n_rows
    ):
        # Donors are the replicates already.
        return real.calls.evidence, real.calls.threshold.pvalues(real.calls.evidence), paired

    # Covariates stay if they are traits of the sample, or part of the effect.
    by_cell = study.design[study.row_of_cell]
    design = (members_of(sample_of_cell).astype(float) @ by_cell) / np.bincount(sample_of_cell)[:, None]
    stays = (by_cell == by_cell[first][sample_of_cell]).all(axis=0) | (study.contrast != 0)
    design, contrast = design[:, stays], study.contrast[stays]
    donors = np.eye(donor_of_cell.max() + 1)[donor_of_cell[first]]
    for pairs in dict.fromkeys([paired, False]):
        full = np.hstack([design, donors if pairs else np.ones((len(first), 1))])
        weights = np.pad(contrast, (0, full.shape[1] - len(contrast)))
        kept = estimable_columns(full, weights)
        if kept is None or kept.sum() >= len(first):
            continue
        sums = Study(
            full[:, kept],
            np.zeros((2, kept.sum())),
            weights[kept],
            study.cell_in_group[first],
            sample_of_cell,
            study.exposure,
            True,
            None,
            0.5,
            "ql_f",
            0.0,
        )
        fitted = Subject.of_glm(sums, raw.blocks, np.unique(raw.columns), real.calls.threshold.fdr)
        stat = np.full(raw.columns.max() + 1, np.nan)
        stat[fitted.columns] = fitted.calls.evidence
        return stat[raw.columns], fitted.calls.threshold.pvalues(stat[raw.columns]), pairs
    return None


def _by_means(
    real: Subject, donor_of_cell: np.ndarray, present: np.ndarray, paired: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Without counts, compare the donors' mean values by a t-test."""
    sample_of_cell = 2 * donor_of_cell + real.in_group
    pieces = real.values.map(
        partial(sum_by_label, sample_of_cell, present.size), real.columns, block_size(len(sample_of_cell))
    )
    means = np.vstack([piece for _, piece in pieces]) / np.maximum(
        np.bincount(sample_of_cell, minlength=present.size), 1
    )
    reference, group = means[:, ::2], means[:, 1::2]
    samples = (
        [(group - reference)[:, present.all(axis=1)]]
        if paired
        else [-reference[:, present[:, 0]], group[:, present[:, 1]]]
    )
    sizes = np.array([own.shape[1] for own in samples])
    df = int((sizes - 1).sum())
    variance = sum(own.var(axis=1) * own.shape[1] for own in samples) / df
    stat = sum(own.mean(axis=1) for own in samples) / np.sqrt(np.maximum(variance, 1e-24) * (1 / sizes).sum())
    return stat, pvalues_at(stat, df), paired

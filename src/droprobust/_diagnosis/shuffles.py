"""How many genes the same test calls when the labels mean nothing, but donors stay whole."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from droprobust._diagnosis.across_donors import donors_by_side
from droprobust._diagnosis.subject import Subject
from droprobust._model.drops import Drops
from droprobust._model.glm.basis import dependent_columns
from droprobust._model.glm.fitted import FittedGlm
from droprobust._model.glm.study import Study
from droprobust._model.interface import Block, Refit

N_SHUFFLES, N_CANDIDATES = 5, 200
NEGLIGIBLE = 0.05


def count_under_shuffles(real: Subject, donor_of_cell: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a count for each shuffle that the design allows, which may be none."""
    counts = (_count(real, in_group) for in_group in _shuffles(donor_of_cell, real.in_group, rng))
    found = []
    for count in islice((count for count in counts if count is not None), N_SHUFFLES):
        found.append(count)
        # Once most of the counts are negligible, so is their median, whatever the others are.
        if len(found) > N_SHUFFLES // 2 and max(found) <= NEGLIGIBLE * len(real.significant):
            break
    return np.array(found, int)


def _refit_roughly(block: Block) -> Refit:
    return block.refit(np.arange(len(block)), Drops.nothing(len(block)))


def _count(real: Subject, in_group: np.ndarray) -> int | None:
    test, threshold = real.test, real.calls.threshold
    if not isinstance(test, FittedGlm):
        test = replace(test, in_group=in_group)
    elif (study := _relabelled(test.study, in_group)) is None:
        return None
    elif study.sample_of_cell is not None and not test.given:
        return len(Subject.of_glm(study, real.values, real.columns, threshold.fdr).significant)
    else:
        # Among many cells the labels hardly change a dispersion, so those are held. Refits start with no
        # effect.
        flat = (test.beta @ test.study.constant)[:, None] * study.constant
        test = replace(test, study=study, beta=flat)
    row_of_cell = test.study.row_of_cell if isinstance(test, FittedGlm) else np.arange(len(in_group))
    fit = test.analysis(real.values, real.columns, row_of_cell).gather(_refit_roughly)
    return int(threshold.significant(fit.evidence[fit.converged]).sum())


def _shuffles(
    donor_of_cell: np.ndarray, in_group: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Swap the labels within paired donors, and shuffle them among the others.

    Those least like the true labels come first, since the others let the true effect through.
    """
    cells = donors_by_side(donor_of_cell, in_group)
    paired = (cells > 0).all(axis=1)
    side = cells[~paired, 1] > 0
    swaps = rng.random((N_CANDIDATES, len(cells))) < 0.5
    swaps[:, ~paired] = rng.permuted(np.tile(side, (N_CANDIDATES, 1)), axis=1) != side
    # Swapping every donor gives the same test.
    swaps = swaps[np.sort(np.unique(swaps != swaps[:, :1], axis=0, return_index=True)[1])]
    moved = swaps @ cells
    stayed = cells.sum(axis=0) - moved
    sizes = stayed + moved[:, ::-1]
    usable = np.flatnonzero(swaps.any(axis=1) & ~swaps.all(axis=1) & (sizes.min(axis=1) >= 2))
    leak = np.abs(stayed[usable, 1] / sizes[usable, 1] - moved[usable, 1] / sizes[usable, 0])
    for swap in swaps[usable[np.argsort(leak, kind="stable")]]:
        yield in_group != swap[donor_of_cell]


def _relabelled(study: Study, cell_in_group: np.ndarray) -> Study | None:
    """Move rows to the other group, if that is a main effect alone and stays estimable."""
    in_group, design, own = np.zeros(study.n_rows, bool), study.design.copy(), study.contrast != 0
    in_group[study.row_of_cell] = cell_in_group
    codes = design[[study.in_group.argmin(), study.in_group.argmax()]][:, own]
    if study.arm_of_row is not None or not np.array_equal(codes[study.in_group.astype(int)], design[:, own]):
        return None
    design[:, own] = codes[in_group.astype(int)]
    if not np.array_equal(in_group[study.row_of_cell], cell_in_group) or dependent_columns(design).any():
        return None
    return replace(study, design=design, in_group=in_group)

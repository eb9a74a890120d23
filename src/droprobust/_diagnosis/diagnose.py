"""The steps of a diagnosis, in order."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from droprobust._diagnosis.across_donors import compare_donors, donors_by_side
from droprobust._diagnosis.shuffles import count_under_shuffles
from droprobust._diagnosis.subject import CHECKED, Audited, RawCounts, Subject
from droprobust._diagnosis.twin import glm_twin, value_twin
from droprobust._diagnosis.verdicts import Clean, across_columns, judge_cells, judge_donors, verdicts_of
from droprobust._dropping.limits import budget_of
from droprobust._model.drops import Drops
from droprobust._model.glm.fitted import FittedGlm
from droprobust._model.interface import Block

# So many of the twin's significant genes are audited, which fixes its shares to about 2 points.
# Of the twin's significant genes, so many set the expectation, and so many give the share that a donor
# erases.
TWIN_GENES, TWIN_GENES_FOR_DONORS = 500, 250


class Diagnosis(NamedTuple):
    """All that was found."""

    genes: pd.DataFrame  # a row a significant gene
    sets: list[np.ndarray]  # the cells behind each gene's verdict, where that is about cells
    by_cells: Audited
    by_donors: Audited | None
    twin_needs: dict[
        str, np.ndarray
    ]  # for each outcome, the cells that each of the twin's audited genes needs
    baselines: pd.DataFrame
    facts: dict[str, Any]


def diagnose_subject(
    real: Subject,
    raw: RawCounts | None,
    donor_of_cell: np.ndarray | None,
    min_cells: int,
    rng: np.random.Generator,
) -> Diagnosis:
    # Streams of their own, so that naming the donors does not change the verdicts on cells.
    twin_rng, shuffle_rng = rng.spawn(2)
    by_cells = real.audit_cells(real.significant)
    twin, twin_genes = _twin(real, raw, min_cells, twin_rng)
    twin_cells = None if twin is None else twin.audit_cells(twin_genes)
    clean = (
        Clean(real.calls, by_cells) if twin is None or twin_cells is None else Clean(twin.calls, twin_cells)
    )
    genes = judge_cells(real.calls, by_cells, clean)
    has_counts = raw is not None or isinstance(real.test, FittedGlm)
    facts: dict[str, Any] = {"has_counts": has_counts, "has_twin": twin is not None}
    baselines = {
        name: (
            genes["n_erase"] <= n,
            None if twin_cells is None else twin_cells.column("n_verified", CHECKED[0]) <= n,
        )
        for name, n in {"one cell": 1, "2% of cells": budget_of(0.02, len(real.in_group))}.items()
    }

    by_donors = None
    if donor_of_cell is not None:
        by_side = donors_by_side(donor_of_cell, real.in_group)
        n_reference, n_group = (by_side > 0).sum(axis=0).tolist()
        facts |= {"n_donors_reference": n_reference, "n_donors_group": n_group}
        if max(n_reference, n_group) > 1:
            by_donors = real.audit_donors(by_cells.genes, donor_of_cell)
            genes = genes.join(judge_donors(real.calls, by_donors, by_side))
            some = twin_genes[:: -(-len(twin_genes) // TWIN_GENES_FOR_DONORS) or 1]
            in_twin = (
                None
                if twin is None
                else judge_donors(twin.calls, twin.audit_donors(some, donor_of_cell), by_side)["donor_erases"]
            )
            baselines["one donor"] = genes["donor_erases"], in_twin
        if (across := compare_donors(real, raw, donor_of_cell)) is not None:
            genes = genes.join(across_columns(across, by_cells.genes))
            facts |= {"n_across_donors": across.n_significant, "paired": across.paired}
            facts["n_shuffled"] = count_under_shuffles(real, donor_of_cell, shuffle_rng)

    genes["verdict"] = verdicts_of(genes, len(real.in_group))
    sets = _sets_behind(genes, by_cells)
    genes["log2fc_without_cells"] = _effects_without(real, by_cells.genes, sets)
    needs = {} if twin_cells is None else {name: twin_cells.column("n_verified", name) for name in CHECKED}
    return Diagnosis(genes, sets, by_cells, by_donors, needs, _tabulate(baselines), facts)


def _twin(
    real: Subject, raw: RawCounts | None, min_cells: int, rng: np.random.Generator
) -> tuple[Subject | None, np.ndarray]:
    """Return the twin, if there can be one with significant genes, and those of them to audit."""
    twin = None
    if len(real.significant) and isinstance(real.test, FittedGlm):
        twin = glm_twin(real, real.test, min_cells, rng)
    elif len(real.significant) and not isinstance(real.test, FittedGlm) and raw is not None:
        twin = value_twin(real, real.test, raw, rng)
    if twin is None or not len(twin.significant):
        return None, np.zeros(0, int)
    return twin, np.sort(rng.permutation(twin.significant)[:TWIN_GENES])


def _sets_behind(genes: pd.DataFrame, audited: Audited) -> list[np.ndarray]:
    """Return each gene's set that is too small, or else the one that erases it, if that was kept."""
    found, goals = audited.found, audited.goals
    stored = np.split(found.stored_units, np.cumsum(found.n_stored))
    # A gene's goals are in the order of CHECKED, and the first always applies.
    rows = np.searchsorted(goals.gene, audited.genes) + np.maximum(genes["carried"].cat.codes.to_numpy(), 0)
    return [stored[row] for row in rows]


def _effects_without(real: Subject, genes: np.ndarray, sets: list[np.ndarray]) -> np.ndarray:
    effects, has_set = np.full(len(genes), np.nan), np.array([len(own) > 0 for own in sets], bool)
    if has_set.any():
        refit = partial(_refit_effects, genes=genes, without=Drops.of_sets(sets))
        effects[has_set] = real.analysis(np.arange(len(real.in_group))).gather(refit, genes[has_set])
    return effects


def _refit_effects(block: Block, genes: np.ndarray, without: Drops) -> np.ndarray:
    return block.refit(
        np.arange(len(block)), without[np.searchsorted(genes, block.positions)], tested=False
    ).log2fc


def _tabulate(baselines: dict[str, Any]) -> pd.DataFrame:
    rows = [
        (name, int(real.sum()), np.nan if twin is None else twin.mean())
        for name, (real, twin) in baselines.items()
    ]
    return pd.DataFrame(rows, columns=["dropped", "n_erased", "share_twin"])

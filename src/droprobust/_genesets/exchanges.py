"""Set up the annealing of a set of units, on the few gene sets and genes that decide the contest."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from droprobust._blocks.local import in_threads
from droprobust._genesets.hypergeometric import log_pvalues, z_of
from droprobust._genesets.refits import Units, as_units

if TYPE_CHECKING:
    from droprobust._genesets.over_representation import TargetForecast

N_RIVALS, MAX_GENES, MAX_UNITS = 20, 576, 2048
STEPS_A_UNIT, MAX_STEPS = 10_000, 120_000
# Each walk's first temperature and blur: one roams, and one mends the set that it starts from.
WALKS = (0.06, 0.9), (0.025, 0.4)
# The blur with which all targets are counted.
COUNTING_WIDTH = 0.2


def exchange_units(
    forecast: "TargetForecast", anchor: Units, k: int, n_displaced: int, rng: np.random.Generator
) -> list[Units]:
    from droprobust._genesets.annealing import anneal

    linear, movable, field = forecast.linear, forecast.linear.movable, forecast.field
    values, top = (
        linear.values([anchor]),
        np.searchsorted(forecast.contenders, forecast.order[: forecast.n_top]),
    )
    rivals = np.argsort(-forecast.predict([anchor])[0], kind="stable")
    field = field.subset(np.append(top, rivals[~np.isin(rivals, top)][: max(N_RIVALS, n_displaced)]))
    excess = values[0, movable.genes] - np.append(forecast.cutoffs_at(values), forecast.gates.bars[1:])
    gate, excess = excess.argmin(axis=1), excess.min(axis=1)

    n_sets = field.membership.sum(axis=0)[movable.genes]
    worth = np.sqrt(n_sets) / np.minimum(movable.n_enough, 1 + k * np.abs(excess))
    genes = np.sort(np.argsort(-worth, kind="stable")[: min(MAX_GENES, np.count_nonzero(worth))])
    slopes = movable.slopes[genes, gate[genes]]
    pull = (n_sets / movable.n_enough)[genes] @ slopes**2
    inside = np.isin(linear.pool, anchor)
    units = np.argsort(-np.where(inside, np.inf, pull), kind="stable")[:MAX_UNITS]
    if not len(genes) or len(units) <= k:
        return []
    near = np.flatnonzero(np.abs(excess) < 3 * COUNTING_WIDTH)
    density = np.exp(-0.5 * (excess[near] / COUNTING_WIDTH) ** 2) / (COUNTING_WIDTH * np.sqrt(2 * np.pi))
    targets_by_unit = (density.astype(np.float32) @ movable.slopes[near, gate[near]])[units]

    targets = forecast.targets_at(values)[0] & field.universe
    members = sparse.csc_array(field.membership[:, movable.genes[genes]])
    overlap, sizes, n_targets = field.overlaps(targets)[:, None], field.sizes[:, None], targets.sum()
    settled = overlap - (members @ targets[movable.genes[genes]].astype(int)).astype(int)[:, None]

    def merits(overlap: np.ndarray, n_targets: int) -> np.ndarray:
        n_genes = int(field.universe.sum())
        drawn = np.clip(n_targets, np.minimum(overlap, sizes), n_genes - sizes + np.minimum(overlap, sizes))
        return z_of(log_pvalues(np.minimum(overlap, sizes), sizes, drawn, n_genes))

    slopes = np.ascontiguousarray(slopes[:, units].T)
    problem = (
        slopes,
        (excess[genes] + slopes[inside.sum() : k].sum(axis=0)).astype(np.float32),
        members.indptr.astype(np.uint32),
        members.indices.astype(np.uint32),
        merits(settled + np.arange(int(members.sum(axis=1).max()) + 2), n_targets),
        (merits(overlap, n_targets + 1) - merits(overlap, n_targets))[:, 0],
        targets_by_unit,
    )
    walks = [(rng.random((min(STEPS_A_UNIT * k, MAX_STEPS), 3)), *walk) for walk in WALKS]
    ends = in_threads(lambda walk: anneal(*problem, len(top), n_displaced, np.arange(k), *walk), walks)
    return [as_units(linear.pool[units[end]]) for end in ends]

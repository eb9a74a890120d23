"""Simulated annealing over exchanges of one unit for another, compiled by Numba.

Whether a gene is a target is all or nothing, and a smooth climb ends at the nearest of many summits. This
walk also takes steps down. Each step costs a pass over the genes of a few gene sets.
"""

import numba
import numpy as np

STEPS_AT_ONE_HEAT = 1000
COLDEST, NARROWEST, SHARPNESS = 0.003, 0.04, 20.0


@numba.njit(nogil=True, cache=True, fastmath=True)
def _soft_nth(merits: np.ndarray, order: np.ndarray, n: int, sign: float) -> float:
    """Return the soft minimum of the n highest of sign·merits. ``order`` is nearly sorted, and is kept so."""
    for place in range(1, len(order)):
        own = order[place]
        while place and sign * merits[order[place - 1]] < sign * merits[own]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = own
    nth, total = sign * merits[order[n - 1]], 1.0
    for place in range(n - 1):
        total += np.exp(SHARPNESS * (nth - sign * merits[order[place]]))
    return nth - np.log(total) / SHARPNESS


@numba.njit(nogil=True, cache=True, fastmath=True)
def anneal(
    slopes: np.ndarray,
    excess: np.ndarray,
    pointers: np.ndarray,
    sets: np.ndarray,
    merit_at: np.ndarray,
    merit_per_target: np.ndarray,
    targets_by_unit: np.ndarray,
    n_top: int,
    n_displaced: int,
    chosen: np.ndarray,
    draws: np.ndarray,
    heat: float,
    width: float,
) -> np.ndarray:
    """Return the units that best lift ``n_displaced`` other sets over as many of the first ``n_top``.

    ``excess`` is each gene's distance above its bar without the ``chosen`` units, and ``slopes`` is units ×
    genes. ``merit_at`` is sets × the number of these genes that are targets. ``draws`` is steps × 3, uniform.
    """
    (n_units, n_genes), n_sets = slopes.shape, len(merit_at)
    chosen, best, excess = chosen.copy(), chosen.copy(), excess.copy()
    is_chosen = np.zeros(n_units, np.bool_)
    for unit in chosen:
        is_chosen[unit] = True
    share, new_share = np.zeros(n_genes, np.float32), np.zeros(n_genes, np.float32)
    overlap, new_overlap, merits = np.zeros(n_sets), np.zeros(n_sets), np.zeros(n_sets)
    top, others = np.arange(n_top), np.arange(n_top, n_sets)
    more_targets, lead, best_lead, temperature, steepness = 0.0, 0.0, 0.0, heat, np.float32(1)
    for step in range(len(draws)):
        place = int(draws[step, 0] * len(chosen))
        # Units come in order of their pull, and the first are proposed most.
        leaves, joins = chosen[place], int(n_units * draws[step, 1] ** 3)
        cools = step % STEPS_AT_ONE_HEAT == 0
        if cools:
            progress, joins = step / len(draws), leaves
            temperature = heat * (COLDEST / heat) ** progress
            steepness = np.float32(1 / (width * (NARROWEST / width) ** progress))
            best_lead = -1e9 if progress < 0.9 else best_lead
        elif is_chosen[joins]:
            continue
        for gene in range(n_genes):
            moved = (excess[gene] + slopes[joins, gene] - slopes[leaves, gene]) * steepness
            new_share[gene] = min(np.float32(1), max(np.float32(0), np.float32(0.5) + moved))
        for own in range(n_sets):
            new_overlap[own] = overlap[own]
        for gene in range(n_genes):
            if new_share[gene] != share[gene]:
                for entry in range(pointers[gene], pointers[gene + 1]):
                    new_overlap[sets[entry]] += new_share[gene] - share[gene]
        new_targets = more_targets + targets_by_unit[joins] - targets_by_unit[leaves]
        for own in range(n_sets):
            whole = int(new_overlap[own])
            rise = (merit_at[own, whole + 1] - merit_at[own, whole]) * (new_overlap[own] - whole)
            merits[own] = merit_at[own, whole] + rise + merit_per_target[own] * new_targets
        new_lead = _soft_nth(merits, others, n_displaced, 1.0) + _soft_nth(merits, top, n_displaced, -1.0)
        if not cools and new_lead < lead + temperature * np.log(1 - draws[step, 2]):
            continue
        lead, more_targets, chosen[place] = new_lead, new_targets, joins
        share, new_share, overlap, new_overlap = new_share, share, new_overlap, overlap
        is_chosen[leaves], is_chosen[joins] = False, True
        for gene in range(n_genes):
            excess[gene] += slopes[joins, gene] - slopes[leaves, gene]
        if lead > best_lead:
            best_lead, best = lead, chosen.copy()
    return best

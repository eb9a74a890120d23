"""Audit the outcomes of many genes, a block at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np

from droprobust._dropping.enumeration import margins, offer_best, refit_singles, try_every_set
from droprobust._dropping.limits import Limits, enumerable_size
from droprobust._dropping.outcomes import OUTCOMES, PAIRS, Goals
from droprobust._dropping.prediction import first_order_gains, rank_units
from droprobust._dropping.search import Flips, replay, search, starting_point
from droprobust._dropping.singles import Singles, predicted_singles, verified_singles
from droprobust._model.analysis import Analysis
from droprobust._model.block import Block, Refit, take

# Larger sets of cells are stored as their pivots, so that storage does not grow as cells × genes.
MAX_STORED_CELLS = 16
# With more cells than this the ranking finds the best few, and trying them all adds only time.
MAX_ENUMERATED_CELLS = 128

SIGNIFICANCE = [list(OUTCOMES).index(name) for name in PAIRS["flip_significance"]]


class Plan(NamedTuple):
    """How far an audit goes."""

    limits: Limits
    verify: bool
    by_column: bool  # units are a column's levels: few, and too large for the linear prediction
    enumerated: int  # every set up to this size is refitted


class UnitEffects(NamedTuple):
    """Genes × units: each unit's influences, and the results without it."""

    influence_lfc: np.ndarray
    influence_stat: np.ndarray
    log2fc_after: np.ndarray
    stat_after: np.ndarray


class Findings(NamedTuple):
    """An entry a goal, but for the last three."""

    n_predicted: np.ndarray
    n_verified: np.ndarray
    value_after: np.ndarray
    zero_group_after: np.ndarray
    exact: np.ndarray
    pivots: np.ndarray
    n_stored: np.ndarray
    stored_units: np.ndarray  # the stored sets, end to end
    lone_units: np.ndarray  # a unit for each time that it changes a gene's significance alone
    unit_effects: UnitEffects | None


def plan_audit(analysis: Analysis, limits: Limits, *, verify: bool, by_column: bool) -> Plan:
    enumerated = 0
    if verify and (by_column or analysis.n_units <= MAX_ENUMERATED_CELLS):
        enumerated = max(enumerable_size(analysis, limits.budget), int(by_column))
    return Plan(limits, verify, by_column, enumerated)


def audit(analysis: Analysis, goals: Goals, plan: Plan) -> Findings:
    label = "Verifying flips" if plan.verify else "Predicting flips"
    return analysis.gather(partial(_audit_block, goals=goals, plan=plan), goals.genes_to_visit, label)


def replay_goal(
    block: Block, goal: Goals, n: int, pivots: np.ndarray, limits: Limits
) -> tuple[np.ndarray, bool]:
    return replay(block, goals_of(block, goal), n, pivots, limits)


def goals_of(block: Block, goals: Goals) -> Goals:
    """Select a block's goals, and number their genes as it does."""
    own = take(goals, slice(*np.searchsorted(goals.gene, [block.positions[0], block.positions[-1] + 1])))
    return own._replace(gene=np.searchsorted(block.positions, own.gene))


def _audit_block(block: Block, goals: Goals, plan: Plan) -> Findings:
    goals, limits, base = goals_of(block, goals), plan.limits, block.refit_all()
    every_goal = np.arange(len(goals.gene))
    origin = starting_point(goals, base)
    gains = first_order_gains(block, goals, origin.beta)
    watched = np.flatnonzero(np.isin(goals.outcome, SIGNIFICANCE))
    watched_gains = gains[watched]
    ranking = rank_units(gains, limits)
    k = np.maximum(ranking.first_beyond(-origin.margin), 1)
    n_predicted = np.where(k <= ranking.n_useful, k, np.inf)

    flips, without_each = Flips.none(len(every_goal), limits.budget), None
    if not plan.verify:
        predicted = goals.reported_at(origin.margin + ranking.at(np.minimum(k, limits.budget)))
        flips = flips._replace(
            n=n_predicted, value=np.where(np.isinf(n_predicted), np.nan, predicted), units=ranking.units
        )
        singles = predicted_singles(watched_gains, take(origin, watched))
    elif plan.enumerated:
        without_each = refit_singles(block, base.beta)
        fit = take(without_each, (slice(None), goals.gene))
        offer_best(flips, every_goal, goals, np.arange(limits.n_units)[:, None], fit, limits)
        margin = margins(goals, fit, limits).T
        singles = Singles(*np.nonzero(margin[watched] > 0))
        if plan.enumerated < limits.budget:
            search(block, goals, origin, ranking, flips, limits)
            if plan.by_column:
                exact_gains = (margin - origin.margin[:, None]).astype(np.float32)
                search(block, goals, origin, rank_units(exact_gains, limits), flips, limits)
        for size in range(2, plan.enumerated + 1):
            try_every_set(block, goals, base.beta, size, flips, limits)
    else:
        singles, point = verified_singles(
            block, take(goals, watched), watched_gains, take(origin, watched), limits
        )
        flips.offer(watched[singles.goal], point, singles.unit[:, None])
        search(block, goals, origin, ranking, flips, limits)

    largest_stored = limits.budget if plan.by_column else MAX_STORED_CELLS
    n_stored = np.where(flips.n <= largest_stored, flips.n, 0).astype(np.int32)
    nothing_smaller = np.minimum(flips.n - 1, limits.budget) <= plan.enumerated
    return Findings(
        n_predicted=n_predicted,
        n_verified=flips.n if plan.verify else np.full(len(every_goal), np.nan),
        value_after=flips.value,
        zero_group_after=flips.zero_group,
        exact=nothing_smaller & plan.verify,
        pivots=flips.pivots,
        n_stored=n_stored,
        stored_units=flips.units[np.arange(limits.budget) < n_stored[:, None]],
        lone_units=singles.unit.astype(np.int32),
        unit_effects=_unit_effects(block, base, without_each, limits) if plan.by_column else None,
    )


def _unit_effects(block: Block, base: Refit, without_each: Refit | None, limits: Limits) -> UnitEffects:
    influences = block.influences(base)
    if without_each is None:
        return UnitEffects(*influences, *np.full((2, len(block), limits.n_units), np.nan, np.float32))
    allowed = limits.allow(without_each)
    log2fc, stat = (
        np.where(allowed, values, np.nan).T for values in (without_each.log2fc, without_each.stat)
    )
    return UnitEffects(*influences, log2fc, stat)

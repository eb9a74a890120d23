"""The margin search: climb the relaxed ranking, screen, linearise again at the best set, and verify."""

import numpy as np

from droprobust._genesets.contest import Contest
from droprobust._genesets.enrichment import Standings
from droprobust._genesets.greedy import greedy_choice
from droprobust._genesets.linear import Linear, relinearise
from droprobust._genesets.refits import Units, as_units
from droprobust._genesets.relaxation import Relaxation, displacing, hard_lead

N_STEPS = 40
N_ROUNDS = 3
N_SWAPPED, N_SWAPS = 6, 10
N_SCREENED = 4
N_SINGLES_SCREENED = 32
# The clustering costs seeds × units × k. Within these bounds every unit is a seed, as in the baseline.
MAX_SEEDS, MAX_SEED_WORK = 3000, 6e8


def _best_first(contest: Contest, standings: Standings) -> tuple[np.ndarray, np.ndarray]:
    """Order candidates by the sets they displace, then by nearness to one more; and give the counts."""
    n_displaced = contest.n_displaced(standings.rank[:, contest.top_in_field])
    nearness = hard_lead(
        standings.log_pval, displacing(contest, 0, np.minimum(n_displaced + 1, _most(contest)))
    )
    return np.lexsort((-nearness, -n_displaced)), n_displaced


def _most(contest: Contest) -> int:
    return min(contest.n_top, len(contest.contenders) - contest.n_top)


def _screen_best(
    contest: Contest, linear: Linear, sets: list[Units], n: int
) -> tuple[list[Units], np.ndarray]:
    """Screen the n sets with the best predictions. Return them best first, with how many each displaces."""
    sets = list(dict.fromkeys(sets))
    sets = [sets[index] for index in _best_first(contest, contest.predict(linear, sets))[0][:n]]
    order, n_displaced = _best_first(contest, contest.screen(linear, sets))
    return [sets[index] for index in order], n_displaced[order]


def displace_most(contest: Contest, linear: Linear, k: int, rng: np.random.Generator) -> None:
    """Add to the contest's trials the best set of k that the search finds."""
    n_seeds = int(np.clip(MAX_SEED_WORK / (linear.n_units * k), 1, MAX_SEEDS))
    cluster, n_by_cluster = greedy_choice(contest, linear, k, "greedy", n_seeds)
    if k == 1:
        singles: list[Units] = [(unit,) for unit in range(linear.n_units)]
        screened = [_screen_best(contest, linear, singles, N_SINGLES_SCREENED)]
    else:
        screened = _search(contest, linear, k, cluster, rng)
    candidates = {units: int(n) for sets, counts in screened for units, n in zip(sets, counts, strict=True)}
    for units in sorted(candidates, key=lambda units: -candidates[units])[:3]:
        if candidates[units] > contest.n_displaced(contest.best(k).ranks):
            contest.verify([units])
    # A screen can be off by one, and the baseline must not come out ahead.
    if n_by_cluster >= contest.n_displaced(contest.best(k).ranks):
        contest.verify([cluster])


def _search(
    contest: Contest, linear: Linear, k: int, cluster: Units, rng: np.random.Generator
) -> list[tuple[list[Units], np.ndarray]]:
    smaller = contest.best(k)
    n_reached, most = int(contest.n_displaced(smaller.ranks)), _most(contest)
    in_field = contest.field.membership.sum(axis=0)[linear.movable.genes] > 0
    anchor: Units = ()
    starts = [(), cluster, smaller.units, _random_set(linear, k, rng)]
    screened: list[tuple[list[Units], np.ndarray]] = []
    for round_ in range(N_ROUNDS):
        if n_reached == most:
            break
        relaxation = Relaxation(contest, linear, anchor)
        goals = np.arange(n_reached + 1, min(n_reached + (2 if round_ else 6), most) + 1)
        aims = displacing(contest, k, np.repeat(goals, len(starts)))
        climbed = relaxation.climb(aims, starts * len(goals), N_STEPS)
        if round_:
            climbed += relaxation.climb(aims, starts * len(goals), N_STEPS // 2, widest=0.15)
        climbed = [units for units in dict.fromkeys([*climbed, anchor]) if units]
        order, predicted = _best_first(contest, contest.predict(linear, climbed))
        for index in order[:N_SWAPPED]:
            aim = displacing(contest, k, np.array([min(max(predicted[index], n_reached) + 1, most)]))
            climbed.append(relaxation.swap(aim, climbed[index], N_SWAPS))
        sets, counts = _screen_best(
            contest, linear, [units for units in climbed if units != anchor] or climbed, N_SCREENED
        )
        screened.append((sets, counts))
        if round_ == N_ROUNDS - 1:
            break
        if counts[0] >= n_reached or not anchor:
            anchor, n_reached = sets[0], max(n_reached, int(counts[0]))
            near = (np.abs(linear.movable_values([anchor])[0] - contest.gates.bars) < 1).any(axis=1)
            linear = relinearise(linear, contest.refitter, contest.gates, anchor, in_field & near)
        starts = [anchor, sets[-1], _random_set(linear, k, rng), _random_set(linear, k, rng)]
    return screened


def _random_set(linear: Linear, k: int, rng: np.random.Generator) -> Units:
    """Draw units by the fourth power of their slopes' length: most cells move nothing."""
    pull = np.einsum("ug,ug->u", linear.by_unit, linear.by_unit).astype(float) ** 2 + 1e-30
    return as_units(rng.choice(linear.n_units, k, replace=False, p=pull / pull.sum()))

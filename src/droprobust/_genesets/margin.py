"""The margin search: climb the relaxed ranking, screen, linearise again at the best set, and verify."""

import numpy as np

from droprobust._genesets.contest import Contest
from droprobust._genesets.enrichment import Standings
from droprobust._genesets.greedy import greedy_choice
from droprobust._genesets.linear import Linear, relinearise
from droprobust._genesets.refits import Units, as_units
from droprobust._genesets.relaxation import Relaxation, displacing, hard_lead, ousting
from droprobust._model.block import take

N_STEPS = 60
N_ROUNDS = 3
N_SWAPPED, N_SWAPS = 6, 10
N_SCREENED = 4
N_SINGLES_SCREENED = 32
# The clustering costs seeds × units × k. Within these bounds every unit is a seed, as in the baseline.
MAX_SEEDS, MAX_SEED_WORK = 3000, 6e8


def _best_first(contest: Contest, standings: Standings) -> tuple[np.ndarray, np.ndarray]:
    """Order candidates by the sets they displace, then by how near they are to one more. Also return the counts."""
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
        singles = [(unit,) for unit in range(linear.n_units)]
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
    """Draw units in proportion to their squared slopes: most cells move nothing."""
    pull = np.einsum("ug,ug->u", linear.by_unit, linear.by_unit).astype(float) ** 2 + 1e-30
    return as_units(rng.choice(linear.n_units, k, replace=False, p=pull / pull.sum()))


def oust_each(contest: Contest, linear: Linear, smallest: int) -> None:
    """Add trials that push each top set out with as few units as can be found, from ``smallest`` up."""
    budget = contest.refitter.limits.budget
    ladder = np.unique(
        np.geomspace(smallest, budget, 2 + int(2 * np.log2(budget / smallest))).round().astype(int)
    )

    def n_known(place: int) -> int:
        trial = contest.smallest_ousting(place)
        return budget + 1 if trial is None else len(trial.units)

    pairs = [(k, place) for place in range(contest.n_top) for k in ladder if k < n_known(place)]
    if not pairs:
        return
    sizes, places = np.array(pairs).T
    relaxation = Relaxation(contest, linear)
    climbed = relaxation.climb(ousting(contest, sizes, places), [()] * len(pairs), N_STEPS)
    for place in reversed(np.unique(places).tolist()):
        aim = ousting(contest, sizes[:1], np.array([place]))
        known = contest.smallest_ousting(place)
        sets = [climbed[index] for index in np.flatnonzero(places == place)] + (
            [known.units] if known else []
        )
        leads = hard_lead(contest.predict(linear, sets).log_pval, take(aim, np.zeros(len(sets), int)))
        first = int((leads > 0).argmax()) if (leads > 0).any() else len(sets) - 1
        sets = [relaxation.swap(aim, units, N_SWAPS) for units in sets[max(first - 1, 0) : first + 2]]
        sets += [subset for units in sets[1:] or sets for subset in relaxation.shed(aim, units)]
        sets = sorted(
            {units for units in sets if smallest <= len(units) < n_known(place)},
            key=lambda units: (len(units), units),
        )
        _verify_smallest(contest, linear, sets, place)


def _verify_smallest(contest: Contest, linear: Linear, sets: list[Units], place: int) -> None:
    """Screen the smallest sets predicted to oust one top set, then ever larger ones, and verify the first that does."""
    if not sets:
        return
    column = contest.top_in_field[place]
    hopeful = np.flatnonzero(contest.predict(linear, sets).rank[:, column] > contest.n_top)
    if not len(hopeful):
        return
    picks = hopeful[np.unique(np.geomspace(1, len(hopeful), 2 * N_SCREENED).astype(int) - 1)]
    for batch in np.array_split(picks, -(-len(picks) // 2)):
        ousts = contest.screen(linear, [sets[index] for index in batch]).rank[:, column] > contest.n_top
        for units in (sets[index] for index in batch[ousts]):
            contest.verify([units])
            if units in contest.trials and contest.trials[units].ranks[place] > contest.n_top:
                return

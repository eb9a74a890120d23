"""The fewest units that push each top set out of the top."""

import numpy as np

from droprobust._genesets.contest import Contest
from droprobust._genesets.linear import Linear
from droprobust._genesets.margin import N_STEPS, N_SWAPS
from droprobust._genesets.refits import Units
from droprobust._genesets.relaxation import Relaxation, hard_lead, ousting
from droprobust._model.arrays import take

MAX_SCREENED = 8


def oust_each(contest: Contest, linear: Linear, smallest: int) -> None:
    """Add trials that oust each top set, climbing a ladder of sizes from ``smallest`` to the best known."""
    budget = contest.refitter.limits.budget
    ladder = np.geomspace(smallest, budget, 2 + int(2 * np.log2(budget / smallest))).round().astype(int)

    def known(place: int) -> tuple[Units, int]:
        trial = contest.smallest_ousting(place)
        return ((), budget + 1) if trial is None else (trial.units, len(trial.units))

    searches = [
        (k, place, start)
        for place in range(contest.n_top)
        for k in np.unique(ladder[ladder < known(place)[1]])
        for start in dict.fromkeys([(), known(place)[0]])
    ]
    if not searches:
        return
    sizes, places = np.array([search[:2] for search in searches]).T
    relaxation = Relaxation(contest, linear)
    climbed = relaxation.climb(ousting(contest, sizes, places), [search[2] for search in searches], N_STEPS)
    for place in reversed(np.unique(places).tolist()):
        aim = ousting(contest, sizes[:1], np.array([place]))
        best, n_best = known(place)
        sets = [climbed[index] for index in np.flatnonzero(places == place)] + [best] * bool(best)
        met = hard_lead(contest.predict(linear, sets).log_pval, take(aim, np.zeros(len(sets), int))) > 0
        first = int(met.argmax()) if met.any() else len(sets) - 1
        sets = [relaxation.swap(aim, units, N_SWAPS) for units in sets[max(first - 2, 0) : first + 3]]
        sets += [subset for units in sets for subset in relaxation.shed(aim, units)]
        smaller = {units for units in sets if smallest <= len(units) < n_best}
        if smaller:
            _verify_smallest(contest, linear, sorted(smaller, key=lambda units: (len(units), units)), place)


def _verify_smallest(contest: Contest, linear: Linear, sets: list[Units], place: int) -> None:
    """Screen the smallest sets predicted to oust a top set, then ever larger ones, until one is verified."""
    column = contest.top_in_field[place]
    hopeful = np.flatnonzero(contest.predict(linear, sets).rank[:, column] > contest.n_top)
    if not len(hopeful):
        return
    picks = hopeful[np.unique(np.geomspace(1, len(hopeful), MAX_SCREENED).astype(int) - 1)]
    for batch in np.array_split(picks, -(-len(picks) // 2)):
        ousts = contest.screen(linear, [sets[index] for index in batch]).rank[:, column] > contest.n_top
        for units in (sets[index] for index in batch[ousts]):
            contest.verify([units])
            if units in contest.trials and contest.trials[units].ranks[place] > contest.n_top:
                return

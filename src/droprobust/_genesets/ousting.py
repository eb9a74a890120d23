"""The fewest units that push each top set out of the top, or erase its significance."""

from collections.abc import Iterator

import numpy as np

from droprobust._genesets.contest import Contest
from droprobust._genesets.enrichment import Forecast
from droprobust._genesets.margin import N_STEPS, N_SWAPS
from droprobust._genesets.refits import Dropped
from droprobust._genesets.relaxation import Aims, Relaxation, hard_lead, lowering

MAX_SCREENED = 4
# A set is given up if the whole budget is predicted to take it less than this share of the way.
WORTH_A_LADDER = 0.7


def lower_each(contest: Contest, forecast: Forecast, smallest: int, *, erasing: bool) -> None:
    """Add trials for each top set, climbing a ladder of sizes from ``smallest`` to the best known."""
    budget, relaxation = (
        contest.refitter.limits.budget,
        Relaxation(forecast.surface(), contest.refitter.limits),
    )
    ladder = np.unique(
        np.geomspace(smallest, budget, 2 + int(2 * np.log2(budget / smallest))).round().astype(int)
    )

    def known(place: int) -> tuple[Dropped, int]:
        trial = contest.smallest(place, erasing=erasing)
        return ((), budget + 1) if trial is None else (trial.units, len(trial.units))

    searches = [
        (k, place, start)
        for place in _within_reach(contest, forecast, relaxation, erasing=erasing)
        for k in ladder[ladder < known(place)[1]]
        for start in dict.fromkeys([(), known(place)[0]])
    ]
    if not searches:
        return
    sizes, places = np.array([search[:2] for search in searches]).T
    climbed = relaxation.climb(
        lowering(contest, sizes, places, erasing=erasing), [search[2] for search in searches], N_STEPS
    )
    for place in reversed(np.unique(places).tolist()):
        aim, (best, n_best) = lowering(contest, sizes[:1], np.array([place]), erasing=erasing), known(place)
        if n_best == smallest:
            continue
        sets = [climbed[index] for index in np.flatnonzero(places == place)] + [best] * bool(best)
        met = hard_lead(forecast.predict(sets), aim) > 0
        first = int(met.argmax()) if met.any() else len(sets) - 1
        sets = [relaxation.swap(aim, units, N_SWAPS // 2) for units in sets[max(first - 2, 0) : first + 3]]
        sets += [subset for units in sets for subset in relaxation.shed(aim, units)]
        smaller = sorted(
            {units for units in sets if smallest <= len(units) < n_best},
            key=lambda units: (len(units), units),
        )
        for units in _screened(forecast, aim, smaller):
            contest.verify([units], thorough=erasing)
            if known(place)[1] < n_best:
                break


def _within_reach(
    contest: Contest, forecast: Forecast, relaxation: Relaxation, *, erasing: bool
) -> list[int]:
    places = np.flatnonzero(contest.enriched | (not erasing))
    if not len(places):
        return []
    aims = lowering(contest, np.full(len(places), relaxation.limits.budget), places, erasing=erasing)
    nothing: list[Dropped] = [()] * len(places)
    before, after = (
        hard_lead(forecast.predict(sets), aims)
        for sets in (nothing, relaxation.climb(aims, nothing, N_STEPS // 2))
    )
    hopeful = after > (1 - WORTH_A_LADDER) * before
    return [
        place
        for place, near in zip(places.tolist(), hopeful, strict=True)
        if near or contest.smallest(place, erasing=erasing)
    ]


def _screened(forecast: Forecast, aim: Aims, sets: list[Dropped]) -> Iterator[Dropped]:
    """Screen the smallest set predicted to meet an aim, then ever larger ones. Yield those that do."""
    hopeful = np.flatnonzero(hard_lead(forecast.predict(sets), aim) > 0) if sets else np.zeros(0, int)
    if len(hopeful):
        for index in hopeful[np.unique(np.geomspace(1, len(hopeful), MAX_SCREENED).round().astype(int) - 1)]:
            if hard_lead(forecast.screen([sets[index]]), aim)[0] >= 0:
                yield sets[index]

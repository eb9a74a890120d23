"""Audit the top gene sets of one direction at each budget."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from droprobust._blocks.machine import single_threaded_blas
from droprobust._dropping.limits import enumerable_size
from droprobust._genesets.contest import Contest, Trial
from droprobust._genesets.enrichment import Standings
from droprobust._genesets.greedy import WEIGHTINGS, greedy_choice
from droprobust._genesets.linear import linearise
from droprobust._genesets.margin import displace_most
from droprobust._genesets.ousting import oust_each

METHODS = ("margin", *WEIGHTINGS)


class Displacement(NamedTuple):
    """The best that was found within one budget."""

    trial: Trial
    standings: Standings
    n_displaced: float
    n_predicted: float


class Verdict(NamedTuple):
    """One direction's results."""

    status: str
    by_budget: list[Displacement]
    by_set: list[Trial | None]  # the smallest trial that ousts each top set
    enumerated: int  # every set of units up to this size was refitted


def audit_top_sets(
    contest: Contest,
    budgets: Sequence[int],
    method: str,
    seed: int,
    *,
    by_column: bool,
    on_progress: Callable[[], object],
) -> Verdict:
    status = contest.status()
    if status == "no_targets":
        return Verdict(
            status, [Displacement(contest.best(0), contest.base, np.nan, np.nan) for _ in budgets], [], 0
        )
    refitter, enumerated = contest.refitter, 0
    if by_column or method == "margin":
        enumerated = max(enumerable_size(refitter.analysis, budgets[-1]), int(by_column))
    for size in range(1, enumerated + 1):
        contest.verify(refitter.every_set(size))

    linear = linearise(refitter, contest.gates)
    with single_threaded_blas():
        for k in budgets:
            if k > enumerated and method == "margin":
                displace_most(
                    contest, linear.within(k), k, np.random.default_rng([seed, k, contest.gates.sign + 1])
                )
            elif k > enumerated:
                contest.verify([greedy_choice(contest, linear.within(k), k, method)[0]])
            on_progress()
        if method == "margin" and enumerated < budgets[-1]:
            oust_each(contest, linear, enumerated + 1)
    on_progress()

    best = [contest.best(k) for k in budgets]
    predicted = contest.n_displaced(
        contest.predict(linear, [trial.units for trial in best]).rank[:, contest.top_in_field]
    )
    by_budget = [
        Displacement(
            trial, contest.standings_without(trial.units), float(contest.n_displaced(trial.ranks)), float(n)
        )
        for trial, n in zip(best, predicted, strict=True)
    ]
    return Verdict(
        status, by_budget, [contest.smallest_ousting(place) for place in range(contest.n_top)], enumerated
    )

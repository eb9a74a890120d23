"""The ways a gene's result can flip, each as a bound that one number has to cross."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from droprobust._messages import unknown
from droprobust._model.interface import Refit

# A flip must clear its bound by this much, so that anyone's refit agrees.
CLEARANCE = 1e-6


class Outcome(NamedTuple):
    """With s the value's sign, a flip is ``direction · s · value > bound · threshold``."""

    of_stat: bool  # the value is the statistic and the threshold its cutoff, or else log2fc and lfc_threshold
    direction: int
    bound: int
    beyond_threshold: bool | None  # where a gene must start for the outcome to apply


OUTCOMES = {
    "flip_sign": Outcome(False, -1, 0, None),
    "shrink_below_threshold": Outcome(False, -1, -1, True),
    "increase_above_threshold": Outcome(False, 1, 1, False),
    "erase_significance": Outcome(True, -1, -1, True),
    "bestow_significance": Outcome(True, 1, 1, False),
    "flip_sign_with_significance": Outcome(True, -1, 1, None),
}
PAIRS = {
    "flip_threshold": ("shrink_below_threshold", "increase_above_threshold"),
    "flip_significance": ("erase_significance", "bestow_significance"),
}


def select_outcomes(names: str | Iterable[str] | None) -> list[str]:
    """Expand names and pairs into outcomes, in their usual order."""
    if names is None:
        return list(OUTCOMES)
    chosen: set[str] = set()
    for name in [names] if isinstance(names, str) else names:
        if name not in OUTCOMES and name not in PAIRS:
            raise ValueError(unknown("outcome", name, [*OUTCOMES, *PAIRS]))
        chosen.update(PAIRS.get(name, [name]))
    if not chosen:
        raise ValueError("No outcome was named. Name at least one, or pass None for all.")
    return [name for name in OUTCOMES if name in chosen]


class Goals(NamedTuple):
    """Pairs of a gene and an outcome, by ascending gene. A flip is ``direction · value > bound``."""

    gene: np.ndarray
    outcome: np.ndarray  # position in OUTCOMES
    of_stat: np.ndarray
    direction: np.ndarray
    bound: np.ndarray
    null: np.ndarray  # the signed log2 effect that the statistic is measured from

    @property
    def genes_to_visit(self) -> np.ndarray:
        """The goals' genes; with no goals any one, whose block gives empty results of the right shapes."""
        return np.unique(self.gene) if len(self.gene) else np.array([0])

    def value(self, fit: Refit) -> np.ndarray:
        """Return the number that the goals' influences are the derivative of."""
        return np.where(self.of_stat, fit.one_sided(self.null), fit.log2fc)

    def margin(self, fit: Refit) -> np.ndarray:
        """Return how far past its bound each goal is: positive where it has flipped."""
        return self.direction * self.value(fit) - self.bound - CLEARANCE

    def reported(self, fit: Refit) -> np.ndarray:
        return np.where(self.of_stat, fit.stat, fit.log2fc)

    def reported_at(self, margin: np.ndarray) -> np.ndarray:
        """Return the value that a margin stands for."""
        value = self.direction * (margin + CLEARANCE + self.bound)
        return np.where(value * self.null < 0, 0, value)


class Thresholds(NamedTuple):
    """The sizes that count as large and as significant, and the effect tested against."""

    lfc: float
    stat: float
    lfc_null: float


def direction_of(stat: np.ndarray, log2fc: np.ndarray) -> np.ndarray:
    """Return the statistic's sign, which for a rank test may not be the effect's."""
    return np.where(np.where(stat == 0, log2fc, stat) < 0, -1.0, 1.0)


def list_goals(
    outcomes: Sequence[str],
    genes: np.ndarray,
    log2fc: np.ndarray,
    stat: np.ndarray,
    significant: np.ndarray,
    thresholds: Thresholds,
) -> Goals:
    """List the outcomes that apply to each of ``genes``, which index the other arrays."""
    columns = []
    for name in outcomes:
        outcome = OUTCOMES[name]
        sign = direction_of(stat[genes] * outcome.of_stat, log2fc[genes])
        threshold = thresholds.stat if outcome.of_stat else thresholds.lfc
        beyond = significant[genes] if outcome.of_stat else np.abs(log2fc[genes]) >= threshold
        applies = (
            np.ones(len(genes), bool)
            if outcome.beyond_threshold is None
            else beyond == outcome.beyond_threshold
        )
        applies &= outcome.of_stat | np.isfinite(log2fc[genes])  # scaled values may have no fold change
        goals = np.broadcast_arrays(
            genes,
            list(OUTCOMES).index(name),
            outcome.of_stat,
            outcome.direction * sign,
            outcome.bound * threshold,
            outcome.of_stat * outcome.direction * outcome.bound * sign * thresholds.lfc_null,
        )
        columns.append([values[applies] for values in goals])
    joined = [np.concatenate(values) for values in zip(*columns, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    return Goals(*(values[order] for values in joined))

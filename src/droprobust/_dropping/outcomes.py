"""The ways a gene's result can flip, each as a bound that one number has to cross."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from droprobust._messages import unknown
from droprobust._model.arrays import concatenate, take
from droprobust._model.interface import Refit
from droprobust._model.significance import Threshold

# A flip must clear its bound by this much, so that anyone's refit agrees.
CLEARANCE = 1e-6
# Room for what a full rerun moves and a refit holds. The number of significant genes may change by this
# share and by so many; the trend and the pseudocells then move a statistic by a share, and an effect by so
# much.
CALLS_ROOM, CALLS_SLACK, STAT_ROOM, EFFECT_ROOM = 0.15, 3, 0.005, 0.01


class Outcome(NamedTuple):
    """With s the value's sign, a flip is ``direction · s · value > bound · threshold``."""

    of_stat: bool  # the value is the statistic and the threshold its cutoff, or else log2fc and lfc_threshold
    direction: int
    bound: int
    beyond_threshold: bool | None  # where a gene must start for the outcome to apply
    share: float | None = None  # if given, the threshold is this share of the gene's own effect


OUTCOMES = {
    "flip_sign": Outcome(False, -1, 0, None),
    "shrink_below_threshold": Outcome(False, -1, -1, True),
    "increase_above_threshold": Outcome(False, 1, 1, False),
    "erase_significance": Outcome(True, -1, -1, True),
    "bestow_significance": Outcome(True, 1, 1, False),
    "flip_sign_with_significance": Outcome(True, -1, 1, None),
    "halve_effect": Outcome(False, -1, -1, None, 0.5),
}
USUAL_OUTCOMES = [name for name in OUTCOMES if name != "halve_effect"]
PAIRS = {
    "flip_threshold": ("shrink_below_threshold", "increase_above_threshold"),
    "flip_significance": ("erase_significance", "bestow_significance"),
}


def select_outcomes(names: str | Iterable[str] | None) -> list[str]:
    """Expand names and pairs into outcomes, in their usual order."""
    if names is None:
        return list(USUAL_OUTCOMES)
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


def direction_of(stat: np.ndarray, log2fc: np.ndarray) -> np.ndarray:
    """Return the statistic's sign, which for a rank test may not be the effect's."""
    return np.where(np.where(stat == 0, log2fc, stat) < 0, -1.0, 1.0)


@dataclass(frozen=True)
class Calls:
    """The tested genes' results with nothing dropped, from which their goals follow."""

    log2fc: np.ndarray
    evidence: np.ndarray
    mean_count: np.ndarray
    threshold: Threshold
    lfc_null: float

    @cached_property
    def _passing(self) -> np.ndarray:
        return self.threshold.adjusted(self.evidence) <= self.threshold.fdr

    @property
    def significant(self) -> np.ndarray:
        return self._passing[: len(self.evidence)]

    @property
    def cutoff(self) -> float:
        """The size of statistic that is just significant."""
        return float(self.threshold.cutoff(int(self._passing.sum()), len(self.evidence)))

    def cutoff_with_room(self, side: int) -> float:
        """Return how low (−1) or high (1) the cutoff may move in a full rerun without a few cells."""
        n_genes = len(self.evidence)
        n_significant = self._passing.sum() * (1 - side * CALLS_ROOM) - side * CALLS_SLACK
        return float(
            self.threshold.cutoff(min(n_significant, len(self._passing)), n_genes) * (1 + side * STAT_ROOM)
        )

    def goals(
        self, outcomes: Sequence[str], genes: np.ndarray, lfc_threshold: float, *, room: bool = False
    ) -> Goals:
        """List the outcomes that apply to each of ``genes``. With ``room``, flips must go further."""
        listed = concatenate([self._goals(name, genes, lfc_threshold, room) for name in outcomes])
        return take(listed, np.argsort(listed.gene, kind="stable"))

    def _goals(self, name: str, genes: np.ndarray, lfc_threshold: float, room: bool) -> Goals:
        outcome, log2fc = OUTCOMES[name], self.log2fc[genes]
        sign = direction_of(self.evidence[genes] * outcome.of_stat, log2fc)
        if outcome.of_stat:
            bound = outcome.bound * (self.cutoff_with_room(outcome.bound) if room else self.cutoff)
            beyond, applies = self.significant[genes], np.ones(len(genes), bool)
        else:
            threshold = lfc_threshold if outcome.share is None else outcome.share * np.abs(log2fc)
            bound = outcome.bound * threshold + room * EFFECT_ROOM
            # Scaled values may have no fold change.
            beyond, applies = np.abs(log2fc) >= threshold, np.isfinite(log2fc)
        if outcome.beyond_threshold is not None:
            applies &= beyond == outcome.beyond_threshold
        null = outcome.of_stat * outcome.direction * outcome.bound * sign * self.lfc_null
        columns = (
            genes,
            list(OUTCOMES).index(name),
            outcome.of_stat,
            outcome.direction * sign,
            np.asarray(bound, float),
            null,
        )
        return take(Goals(*np.broadcast_arrays(*columns)), applies)

"""One comparison as the checks see it, with the work that several of them need done once."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from droprobust._diagnosis.searches import Audited, search_cells, search_donors
from droprobust._model.fitted import FittedTest, cells_by_side

# So many of the twin's significant genes are audited, which fixes its shares to about 2 points.
TWIN_GENES = 500
# Each use of chance has a stream of its own, so that naming the donors changes no verdict on cells.
STREAMS = ("twin", "shuffles")


class DonorLabels(NamedTuple):
    """The user's column of donors."""

    column: str
    names: np.ndarray
    of_cell: np.ndarray


class Twin(NamedTuple):
    """Clean data under the same test, and the search among a sample of its significant genes."""

    test: FittedTest
    by_cells: Audited


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """A fitted test, and what else is known of its cells."""

    test: FittedTest
    donors: DonorLabels | None
    cell_names: pd.Index
    annotations: Mapping[str, np.ndarray | pd.Categorical]
    seed: int

    def rng(self, use: str) -> np.random.Generator:
        return np.random.default_rng(self.seed).spawn(len(STREAMS))[STREAMS.index(use)]

    @property
    def n_cells(self) -> int:
        return len(self.test.in_group)

    @cached_property
    def genes(self) -> np.ndarray:
        """The audited genes, as positions among the tested."""
        return self.test.significant

    @cached_property
    def by_cells(self) -> Audited:
        return search_cells(self.test, self.genes)

    @cached_property
    def by_donors(self) -> Audited | None:
        """None unless a group has several donors."""
        if self.donors is None:
            return None
        if (cells_by_side(self.donors.of_cell, self.test.in_group) > 0).sum(axis=0).max() < 2:
            return None
        return search_donors(self.test, self.genes, self.donors.of_cell)

    @cached_property
    def twin(self) -> Twin | None:
        """None unless there can be one, with significant genes."""
        rng = self.rng("twin")
        twin = self.test.simulated(rng) if len(self.genes) else None
        if twin is None or not len(twin.significant):
            return None
        return Twin(twin, search_cells(twin, np.sort(rng.permutation(twin.significant)[:TWIN_GENES])))

"""BlockMoments over cells, from which dropped units are subtracted, and the derivative of that.

Moment m of a row is Σ w·yᵐ·basis over its panel's cells; for samples, the exposure takes the place of y⁰.
Arrays of moments are problems × moments × panels × rows of a panel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from droprobust._model.arrays import ranges
from droprobust._model.drops import Drops
from droprobust._model.glm.nodes import Panels

# A panel that keeps less than this share of a sum keeps only rounding.
ROUNDING = 1e-12
# With less than this share of its squares left, a panel has lost too many digits to a huge count.
CANCELLATION = 1e-7


@dataclass(frozen=True)
class Summation:
    """What all genes share: how cells are summed."""

    panels: Panels
    exposure: np.ndarray | None  # of each cell, where rows are samples
    unit_of_cell: np.ndarray | None  # None where units are cells

    @property
    def shape(self) -> tuple[int, int, int]:
        return 3 if self.exposure is None else 2, len(self.panels.edges) - 1, self.panels.basis.shape[1]

    @cached_property
    def n_groups(self) -> int:
        """How many separate sums a gene has: one for each unit, or one in all where units are cells."""
        return 1 if self.unit_of_cell is None else int(self.unit_of_cell.max()) + 1

    @cached_property
    def _panel_of_kind(self) -> np.ndarray:
        return np.repeat(np.arange(self.shape[1], dtype=np.int32), np.diff(self.panels.edges))

    @cached_property
    def of_weights(self) -> np.ndarray:
        """Moment 0 of each group, with nothing dropped."""
        cells = np.arange(len(self.panels.kind_of_cell))
        group = np.zeros_like(cells) if self.unit_of_cell is None else self.unit_of_cell
        return self.add_up(group, cells, [self.weights(cells)], self.n_groups)[0]

    def weights(self, cells: np.ndarray) -> np.ndarray:
        return np.ones(len(cells)) if self.exposure is None else self.exposure[cells]

    def powers(self, counts: np.ndarray) -> list[np.ndarray]:
        return [counts, counts * counts] if self.exposure is None else [counts]

    def add_up(
        self, owner: np.ndarray, cells: np.ndarray, terms: list[np.ndarray], n_owners: int
    ) -> list[np.ndarray]:
        """Sum each term times its cell's basis: owners × panels × rows of a panel."""
        _, n_panels, _ = self.shape
        basis, kind = self.panels.basis, self.panels.kind_of_cell.take(cells)
        slot = owner.astype(np.int32, copy=False) * np.int32(n_panels) + self._panel_of_kind.take(kind)
        summing = sparse.coo_array((terms[0], (slot, kind)), (n_owners * n_panels, len(basis)))
        sums = []
        for term in terms:
            summing.data = term
            sums.append(np.reshape(summing @ basis, (n_owners, *self.shape[1:])))
        return sums

    def open(self, counts: sparse.csr_array) -> "BlockMoments":
        return CellSums(self, counts) if self.unit_of_cell is None else UnitSums(self, counts)


class BlockMoments(ABC):
    """The moments of a block of genes."""

    def __init__(self, summation: Summation, counts: sparse.csr_array) -> None:
        self.summation, self.counts = summation, counts
        n_genes, n_groups = counts.shape[0], summation.n_groups
        owner = np.repeat(np.arange(n_genes, dtype=np.int32) * np.int32(n_groups), np.diff(counts.indptr))
        if summation.unit_of_cell is not None:
            owner += summation.unit_of_cell[counts.indices]
        sums = summation.add_up(owner, counts.indices, summation.powers(counts.data), n_genes * n_groups)
        self.by_group = np.stack([np.tile(summation.of_weights, (n_genes, 1, 1)), *sums], axis=1).reshape(
            n_genes, n_groups, *summation.shape
        )
        self.whole = self.by_group[:, 0] if n_groups == 1 else self.by_group.sum(axis=1)
        self._totals = np.einsum("gmpn->gmp", self.whole)

    def without(self, gene: np.ndarray, drops: Drops) -> tuple[np.ndarray, np.ndarray]:
        """Return each problem's moments, and whether subtracting has cost them too many digits."""
        moments = self.whole[gene]
        if not drops.sizes.any():
            return moments, np.zeros(len(gene), bool)
        self._subtract(moments, gene, drops)
        left, before = np.einsum("gmpn->gmp", moments), self._totals[gene]
        gone = left <= ROUNDING * before
        gone[:, 2:] = gone[:, 1:2]
        moments[gone & (before > 0)] = 0
        return moments, (~gone & (left < CANCELLATION * before))[:, 2:].any(axis=(1, 2))

    @abstractmethod
    def _subtract(self, moments: np.ndarray, gene: np.ndarray, drops: Drops) -> None: ...

    @abstractmethod
    def pull_back(self, gene: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn derivatives in the moments into derivatives in the units' weights, in float32."""


class CellSums(BlockMoments):
    """Units are cells: dropping k of them subtracts k terms."""

    @cached_property
    def _dense(self) -> np.ndarray:
        counts, narrow = self.counts, self.counts.data.astype(np.float32)
        data = narrow if np.array_equal(narrow, counts.data) else counts.data
        return sparse.csr_array((data, counts.indices, counts.indptr), counts.shape).toarray()

    def _subtract(self, moments: np.ndarray, gene: np.ndarray, drops: Drops) -> None:
        # Problems that go without the same cells lose the same weights, and most dropped counts are 0.
        summation, (lists, list_of_problem) = self.summation, drops.distinct()
        owner, cells = lists.pairs()
        [weights] = summation.add_up(
            owner, cells, [lists.shares[owner] * summation.weights(cells)], len(lists)
        )
        moments[:, 0] -= weights[list_of_problem]

        problem, cells = drops.pairs()
        counts = self._dense.take(np.repeat(gene.astype(np.intp) * self.counts.shape[1], drops.sizes) + cells)
        seen = np.flatnonzero(counts)
        problem, cells = problem[seen], cells[seen]
        terms = [drops.shares[problem] * term for term in summation.powers(counts[seen].astype(float))]
        for moment, dropped in enumerate(summation.add_up(problem, cells, terms, len(gene)), 1):
            moments[:, moment] -= dropped

    def pull_back(self, gene: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Evaluate A(s) + y·B(s) + y²·C(s), which for most cells is the first term alone."""
        (kind_of_cell, edges, basis), exposure, counts = (
            self.summation.panels,
            self.summation.exposure,
            self.counts,
        )
        by_kind = np.empty((*gradient.shape[:2], len(basis)))
        stacked, flat = gradient.reshape(-1, *gradient.shape[2:]), by_kind.reshape(-1, len(basis))
        for panel, kinds in enumerate(map(slice, edges[:-1], edges[1:])):
            np.matmul(stacked[:, panel], basis[kinds].T, out=flat[:, kinds])
        influence = by_kind[:, 0].astype(np.float32).take(kind_of_cell, axis=1)

        lengths = np.diff(counts.indptr)[gene]
        entries = ranges(counts.indptr[gene], lengths)
        cells, count = counts.indices.take(entries), counts.data.take(entries)
        problem = np.repeat(np.arange(len(gene)), lengths)
        at, terms = problem * (gradient.shape[1] * len(basis)) + kind_of_cell.take(cells), by_kind.ravel()
        constant, linear = terms.take(at), terms[len(basis) :].take(at)
        if exposure is None:
            linear += count * terms[2 * len(basis) :].take(at)
        else:
            influence *= exposure.astype(np.float32)
            constant *= exposure.take(cells)
        influence.put(problem * len(kind_of_cell) + cells, constant + count * linear)
        return influence


class UnitSums(BlockMoments):
    """Units are groups of cells, each with moments of its own."""

    def _subtract(self, moments: np.ndarray, gene: np.ndarray, drops: Drops) -> None:
        (problem, units), (n_genes, n_units) = drops.pairs(), self.by_group.shape[:2]
        arrays = drops.shares[problem], gene[problem] * n_units + units, np.append(0, np.cumsum(drops.sizes))
        dropped = sparse.csr_array(arrays, (len(gene), n_genes * n_units))
        moments -= (dropped @ self.by_group.reshape(n_genes * n_units, -1)).reshape(moments.shape)

    def pull_back(self, gene: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        by_unit = self.by_group.reshape(*self.by_group.shape[:2], -1)
        return np.vecdot(by_unit[gene], gradient.reshape(len(gene), 1, by_unit.shape[2])).astype(np.float32)

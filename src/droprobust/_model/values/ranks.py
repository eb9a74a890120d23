"""Wilcoxon's test, from each gene's runs of equal values.

The *lead* is U − n₀n₁/2: over all pairs of a cell from each group, half of those that the group's cell wins
less half of those that it loses. z = lead / √(n₀n₁(n + 1)/12 · T), where T is 1, or with the correction for
ties 1 − Σ(t³ − t)/(n³ − n) over the runs' sizes t. A continuity correction takes ½ off the lead's size.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from droprobust._model.arrays import ranges


class Runs(NamedTuple):
    """Runs of equal values, ascending within each of several owners."""

    owner: np.ndarray
    first: np.ndarray  # each owner's first run, and then the number of runs
    counts: np.ndarray  # 2 × runs: the weight of the reference's cells in it, and of the group's

    def below(self, side: int) -> np.ndarray:
        """Return the weight of a side's cells in the owner's earlier runs."""
        running = np.append(0, np.cumsum(self.counts[side]))
        return running[:-1] - running[self.first][self.owner]

    def total(self, by_run: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, by_run, len(self.first) - 1)

    def lead_of(self, side: int) -> np.ndarray:
        """Return what one cell of a side adds to the lead, in each run."""
        others = self.counts[1 - side]
        return (2 * side - 1) * (self.below(1 - side) + (others - self.total(others)[self.owner]) / 2)

    @property
    def lead(self) -> np.ndarray:
        return self.total(self.counts[1] * self.lead_of(1))

    @property
    def sizes(self) -> np.ndarray:
        return self.counts[0] + self.counts[1]


def tie_terms(size: np.ndarray) -> np.ndarray:
    return (size * size - 1) * size


def continuous(lead: np.ndarray) -> np.ndarray:
    return np.sign(lead) * np.maximum(np.abs(lead) - 0.5, 0)


def spread(n: np.ndarray, ties: np.ndarray | None = None) -> np.ndarray:
    """Return the lead's standard deviation. ``n`` is 2 × problems."""
    total = n[0] + n[1]
    untied = 1.0 if ties is None else np.maximum(1 - ties / tie_terms(total), 0)
    return np.sqrt(n[0] * n[1] * (total + 1) / 12 * untied)


class Ranks:
    """The runs of a block of genes. Each gene's zeros are one run, which its sparse values leave out."""

    def __init__(self, values: sparse.csr_array, in_group: np.ndarray) -> None:
        n_genes, n_cells = self.shape = values.shape
        self.side = in_group.astype(np.int8)
        # One sort of packed integers: the gene, the value and the cell. A made-up cell stands for the zeros.
        cell_bits = n_cells.bit_length()
        genes = np.arange(n_genes, dtype=np.uint64) << np.uint64(32 + cell_bits)
        keys = _sortable(np.append(values.data, np.zeros(n_genes))).astype(np.uint64)
        keys <<= np.uint64(cell_bits)
        keys[: values.nnz] |= np.repeat(genes, np.diff(values.indptr)) | values.indices.astype(np.uint64)
        keys[values.nnz :] |= genes | np.uint64(n_cells)
        keys.sort()
        self._cells = (keys & np.uint64(2**cell_bits - 1)).view(np.int64)
        keys >>= np.uint64(cell_bits)
        self._edges = edges = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))
        owner = (keys[edges[:-1]] >> np.uint64(32)).view(np.int64)

        in_group_so_far = np.append(
            0, np.cumsum(np.append(self.side, np.int8(0)).take(self._cells), dtype=np.int32)
        )
        of_group = np.diff(in_group_so_far[edges])
        counts = np.stack([np.diff(edges) - of_group, of_group]).astype(float)
        self.zero_run = np.flatnonzero(self._cells[edges[:-1]] == n_cells)
        counts[0, self.zero_run] = 0
        first = np.searchsorted(owner, np.arange(n_genes + 1))
        counts[:, self.zero_run] = np.bincount(self.side, minlength=2)[:, None] - np.add.reduceat(
            counts, first[:-1], axis=1
        )
        self.runs = Runs(owner, first, counts)

    @cached_property
    def lead(self) -> np.ndarray:
        return self.runs.lead

    @cached_property
    def ties(self) -> np.ndarray:
        return self.runs.total(tie_terms(self.runs.sizes))

    @cached_property
    def leads(self) -> np.ndarray:
        return np.stack([self.runs.lead_of(side) for side in (0, 1)])

    @cached_property
    def run_of_cell(self) -> np.ndarray:
        """Genes × cells."""
        table = np.repeat(self.zero_run.astype(np.int32)[:, None], self.shape[1] + 1, axis=1)
        run = np.repeat(np.arange(len(self.runs.owner), dtype=np.int32), np.diff(self._edges))
        table[self.runs.owner[run], self._cells] = run
        return table[:, :-1]

    def without(
        self, gene: np.ndarray, problem: np.ndarray, cells: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each problem's lead and its sum of tie terms. The work grows with the dropped cells."""
        run, dropped = self._dropped_runs(gene, problem, cells, shares)
        # Pairs of two dropped cells are taken away twice.
        lead = (
            self.lead[gene] - dropped.total((dropped.counts * self.leads[:, run]).sum(axis=0)) + dropped.lead
        )
        size = self.runs.counts[:, run].sum(axis=0)
        return lead, self.ties[gene] - dropped.total(tie_terms(size) - tie_terms(size - dropped.sizes))

    def gradient(
        self,
        gene: np.ndarray,
        problem: np.ndarray,
        cells: np.ndarray,
        shares: np.ndarray,
        *,
        tie_correct: bool,
        continuity: bool,
    ) -> np.ndarray:
        """Differentiate z in the cells' weights: problems × cells."""
        starts, lengths = self.runs.first[gene], np.diff(self.runs.first)[gene]
        first = np.append(0, np.cumsum(lengths))
        left = Runs(
            np.repeat(np.arange(len(gene)), lengths), first, self.runs.counts[:, ranges(starts, lengths)]
        )
        offset = first[:-1] - starts
        if len(cells):
            run, dropped = self._dropped_runs(gene, problem, cells, shares)
            left.counts[:, run + offset[dropped.owner]] -= dropped.counts

        n = np.stack([left.total(counts) for counts in left.counts])
        total, ties = n.sum(axis=0), left.total(tie_terms(left.sizes))
        deviation = spread(n, ties if tie_correct else None)
        in_log_variance = (1 / n + 1 / (total + 1))[:, left.owner]
        if tie_correct:
            in_ties = (ties * (3 * total**2 - 1) / tie_terms(total))[left.owner] - (3 * left.sizes**2 - 1)
            in_log_variance = in_log_variance + in_ties / (tie_terms(total) - ties)[left.owner]
        leads = np.stack([left.lead_of(side) for side in (0, 1)])
        lead = continuous(left.lead) if continuity else left.lead
        by_run = (leads - lead[left.owner] * in_log_variance / 2) / deviation[left.owner]
        by_run = np.nan_to_num(by_run, posinf=0, neginf=0).astype(np.float32)
        return by_run.take(self.run_of_cell[gene] + offset[:, None] + self.side.astype(int) * first[-1])

    def _dropped_runs(
        self, gene: np.ndarray, problem: np.ndarray, cells: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, Runs]:
        """Return the runs that each problem's dropped cells are in, and those cells' own runs."""
        n_runs = len(self.runs.owner)
        keys = np.sort(2 * (problem * n_runs + self.run_of_cell[gene[problem], cells]) + self.side[cells])
        edges = np.append(np.flatnonzero(np.diff(keys >> 1, prepend=-1)), len(keys))
        owner, run = np.divmod(keys[edges[:-1]] >> 1, n_runs)
        of_group = np.diff(np.append(0, np.cumsum(keys & 1))[edges])
        counts = np.stack([np.diff(edges) - of_group, of_group]) * shares[owner]
        return run, Runs(owner, np.searchsorted(owner, np.arange(len(gene) + 1)), counts)


def _sortable(values: np.ndarray) -> np.ndarray:
    """Return 32-bit integers that sort, and tie, as the values do."""
    narrow = values.astype(np.float32)
    if not np.array_equal(narrow, values):
        return np.unique(values, return_inverse=True)[1].astype(np.uint32)
    bits = narrow.view(np.int32)
    return (bits ^ (bits >> 31 | np.int32(-(2**31)))).view(np.uint32)

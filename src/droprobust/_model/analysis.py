"""A test and its counts, ready to be refitted with units dropped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from droprobust._blocks.lazy import cached_property
from droprobust._blocks.local import GeneBlocks, Result
from droprobust._blocks.progress import progress_bar
from droprobust._model.arrays import concatenate
from droprobust._model.drops import Drops
from droprobust._model.interface import Block, Refit, Test


@dataclass(frozen=True)
class Analysis:
    """The tested genes of a comparison. Everywhere below, a gene is a position among them."""

    test: Test
    counts: GeneBlocks
    columns: np.ndarray  # each gene's column of the counts, ascending
    cell_in_group: np.ndarray
    row_of_cell: np.ndarray
    unit_of_cell: np.ndarray

    @cached_property
    def n_units(self) -> int:
        return int(self.unit_of_cell.max()) + 1

    @property
    def n_genes(self) -> int:
        return len(self.columns)

    def map(
        self, function: Callable[[Block], Result], genes: np.ndarray | None = None, label: str | None = None
    ) -> Iterator[Result]:
        """Yield ``function`` of each block of ``genes`` (ascending; all by default), in order."""
        genes = np.arange(self.n_genes) if genes is None else genes
        with progress_bar(label, len(genes)) as bar:
            for span, result in self.counts.map(
                partial(_run, function, self.test, genes), self.columns[genes], self.test.block_size
            ):
                bar.update(span.stop - span.start)
                yield result

    def gather(
        self, function: Callable[[Block], Result], genes: np.ndarray | None = None, label: str | None = None
    ) -> Result:
        """Join the blocks' arrays along their first axis."""
        return concatenate(list(self.map(function, genes, label)))

    def refit(self, without: Drops | None = None, label: str | None = None) -> Refit:
        return self.gather(partial(Block.refit_all, without=without), label=label)

    def counts_of(self, genes: np.ndarray) -> np.ndarray:
        """Return a few genes' counts, genes × cells."""
        return np.vstack(
            [counts for _, counts in self.counts.map(_dense, self.columns[genes], self.test.block_size)]
        )


def _run(
    function: Callable[[Block], Result], test: Test, genes: np.ndarray, counts: sparse.csr_array, span: slice
) -> Result:
    return function(test.open(counts, genes[span]))


def _dense(counts: sparse.csr_array, _span: slice) -> np.ndarray:
    return counts.toarray()

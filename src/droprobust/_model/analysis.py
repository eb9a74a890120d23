"""A study's counts and fitted genes, ready to be refitted with units dropped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from droprobust._blocks.local import GeneBlocks, Result, progress_bar
from droprobust._model.block import Block, Genes, Refit, concatenate, take
from droprobust._model.kernels import Model
from droprobust._model.study import Study


@dataclass(frozen=True)
class Analysis:
    """The tested genes of a study. Everywhere below, a gene is a position among them."""

    study: Study
    counts: GeneBlocks
    columns: np.ndarray  # each gene's column of the counts, ascending
    genes: Genes
    unit_of_cell: np.ndarray

    @cached_property
    def n_units(self) -> int:
        return int(self.unit_of_cell.max()) + 1

    @property
    def n_genes(self) -> int:
        return len(self.columns)

    @cached_property
    def _model(self) -> tuple[Model, sparse.csr_array | None]:
        return self.study.model(self.unit_of_cell)

    @property
    def refit_cost(self) -> int:
        """The work of one gene's refit, in rows; the constant stands for its fixed overhead."""
        return len(self._model[0].layout.exposure) + 300

    def map(
        self, function: Callable[[Block], Result], genes: np.ndarray | None = None, label: str | None = None
    ) -> Iterator[Result]:
        """Yield ``function`` of each block of ``genes`` (ascending; all by default), in order."""
        genes = np.arange(self.n_genes) if genes is None else genes
        run = partial(
            _run, function, *self._model, take(self.genes, genes), genes, self.n_units, self.study.lfc_null
        )
        with progress_bar(label, len(genes)) as bar:
            for span, result in self.counts.map(run, self.columns[genes]):
                bar.update(span.stop - span.start)
                yield result

    def gather(
        self, function: Callable[[Block], Result], genes: np.ndarray | None = None, label: str | None = None
    ) -> Result:
        """Join the blocks' arrays along their first axis."""
        return concatenate(list(self.map(function, genes, label)))

    def refit(self, weights: np.ndarray | None = None, label: str | None = None) -> Refit:
        return self.gather(partial(Block.refit_all, weights=weights), label=label)


def _run(
    function: Callable[[Block], Result],
    model: Model,
    pool: sparse.csr_array | None,
    genes: Genes,
    positions: np.ndarray,
    n_units: int,
    lfc_null: float,
    counts: np.ndarray,
    span: slice,
) -> Result:
    if pool is not None:
        counts = np.ascontiguousarray(counts @ pool.T)
    return function(Block(model, counts, take(genes, span), positions[span], n_units, lfc_null))

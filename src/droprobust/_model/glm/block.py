"""A block of genes, refitted and differentiated from NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from droprobust._blocks.local import block_size
from droprobust._model.arrays import concatenate, take
from droprobust._model.drops import Drops
from droprobust._model.glm import kernels
from droprobust._model.glm.cox_reid import CountTable
from droprobust._model.glm.kernels import Model, Problem
from droprobust._model.glm.layout import pad, padded_length
from droprobust._model.glm.solver import SEARCH_TOLERANCE, TOLERANCE
from droprobust._model.interface import LN2, Block, Refit, State

REFITS_PER_CALL = 2048


class Genes(NamedTuple):
    """What each gene holds fixed when units are dropped."""

    dispersion: np.ndarray
    scale: np.ndarray  # the root of the quasi-likelihood dispersion, or 1
    beta: np.ndarray  # genes × 2 × coefficients: where refits start


@dataclass(frozen=True)
class GlmTest:
    """The model that all genes share, and what each holds fixed."""

    model: Model
    pool: sparse.csr_array | None
    genes: Genes
    n_units: int
    lfc_null: float

    @property
    def refit_cost(self) -> int:
        # The constant stands for a refit's fixed overhead.
        return len(self.model.layout.exposure) + 300

    def open(self, counts: sparse.csr_array, positions: np.ndarray) -> "GlmBlock":
        return GlmBlock(self, counts, positions)


class GlmBlock(Block):
    """The state of a refit is its coefficients."""

    def __init__(self, test: GlmTest, counts: sparse.csr_array, positions: np.ndarray) -> None:
        super().__init__(positions, test.n_units, test.lfc_null)
        self.counts = (counts if test.pool is None else counts @ test.pool.T).toarray()
        self.genes = take(test.genes, positions)
        self._capacity = block_size(counts.shape[1])
        with jax.enable_x64(True):
            self._arguments = jax.device_put((test.model, _padded(pad(self.counts), self._capacity)))

    def refit(
        self,
        gene: np.ndarray,
        without: Drops,
        near: State | None = None,
        tested: np.ndarray | bool = True,
        *,
        precise: bool = False,
    ) -> Refit:
        start = self.genes.beta[gene] if near is None else near
        tolerance = TOLERANCE if precise else SEARCH_TOLERANCE
        options = (np.broadcast_to(value, len(gene)) for value in (tested, tolerance))
        found = self._run(
            kernels.refit, gene, without, self.genes.dispersion[gene], start, REFITS_PER_CALL, *options
        )
        scale = self.genes.scale[gene]
        log2fc, se = found.effect / LN2, np.sqrt(found.variance) * scale / LN2
        stat = found.stat / scale
        if self.lfc_null:
            stat = np.sign(log2fc) * np.maximum(np.abs(log2fc) - self.lfc_null, 0) / se
        rest = found.converged, found.estimable, found.n_rows, found.zero_group, found.mean_count
        return Refit(found.beta, log2fc, se, found.suspect, stat, *rest)

    def influence(
        self,
        gene: np.ndarray,
        without: Drops,
        state: State,
        of_stat: np.ndarray | bool,
        null: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        shares = np.column_stack(
            [
                np.where(of_stat, 0, np.full(len(gene), 1 / LN2)),
                np.where(of_stat, 1 / self.genes.scale[gene], 0),
            ]
        )
        nulls = np.broadcast_to(null * LN2, len(gene))
        problems = gene, without, self.genes.dispersion[gene], state
        return self._run(kernels.influence, *problems, self._capacity, shares, nulls)[:, : self.n_units]

    def maximise_dispersions(self, optimum: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each gene's average fitted mean, and its best dispersion with the means held."""
        problems = np.arange(len(self)), Drops.nothing(len(self)), guess, optimum
        return self._run(kernels.dispersion, *problems, self._capacity, CountTable.of(self.counts))

    def _run(
        self,
        kernel: Callable[..., Any],
        gene: np.ndarray,
        without: Drops,
        dispersion: np.ndarray,
        beta: np.ndarray,
        size: int,
        *extras: Any,
    ) -> Any:
        """Call a kernel on batches padded to one shape, so that it compiles once."""
        sets, subset = without.distinct()
        problems = Problem(gene, subset, dispersion, beta)
        results: list[Any] = []
        start = 0
        while start < len(gene) or not results:
            first = subset[start] if len(gene) else 0
            stop = min(start + size, int(np.searchsorted(subset, first + self._capacity)))
            batch = take(problems, slice(start, stop))
            task = (batch._replace(subset=batch.subset - first), *take(extras, slice(start, stop)))
            own = sets[first : first + self._capacity]
            table = np.ones(
                (self._capacity, padded_length(self.n_units)), bool if (sets.shares == 1).all() else float
            )
            row, unit = own.pairs()
            table[row, unit] = 1 - own.shares[row]
            with jax.enable_x64(True):
                padded = jax.tree.map(lambda values: _padded(values, size), task)
                found = kernel(*self._arguments, table, padded, stop - start)
            results.append(take(jax.tree.map(np.asarray, found), slice(stop - start)))
            start = stop
        return concatenate(results)


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    if len(values) == size:
        return values
    padded = np.zeros((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded

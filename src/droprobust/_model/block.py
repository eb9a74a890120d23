"""A block of genes, refitted and differentiated from NumPy."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from droprobust._model import kernels
from droprobust._model.cox_reid import CountTable
from droprobust._model.kernels import Model, Problem
from droprobust._model.layout import pad, padded_length
from droprobust._model.solver import SEARCH_TOLERANCE, TOLERANCE

LN2 = np.log(2)
REFITS_PER_CALL = 2048

Arrays = TypeVar("Arrays")


def take(arrays: Arrays, index: Any) -> Arrays:
    """Index every array of a named tuple."""
    return jax.tree.map(lambda values: values[index], arrays)


def concatenate(pieces: Sequence[Arrays]) -> Arrays:
    return jax.tree.map(lambda *values: np.concatenate(values), *pieces)


class Genes(NamedTuple):
    """What each gene holds fixed when units are dropped."""

    dispersion: np.ndarray
    scale: np.ndarray  # the root of the quasi-likelihood dispersion, or 1
    beta: np.ndarray  # genes × 2 × coefficients: where refits start


class Refit(NamedTuple):
    """Results as users see them, an entry a problem."""

    beta: np.ndarray
    log2fc: np.ndarray
    se: np.ndarray
    se_suspect: np.ndarray
    stat: np.ndarray
    converged: np.ndarray
    estimable: np.ndarray
    n_rows: np.ndarray
    zero_group: np.ndarray
    mean_count: np.ndarray

    def one_sided(self, null: np.ndarray | float) -> np.ndarray:
        """Return the statistic against a signed null effect, which unlike ``stat`` has no flat band."""
        return np.where(null == 0, self.stat, (self.log2fc - null) / self.se)


class Block:
    """The counts of some genes, with the model that they share.

    Methods take problems as parallel arrays: ``gene`` indexes the block, and ``subset``, which must
    ascend, the rows of ``weights`` (subsets × units; true or 1 keeps a unit).
    """

    def __init__(
        self,
        model: Model,
        counts: np.ndarray,
        genes: Genes,
        positions: np.ndarray,
        n_units: int,
        lfc_null: float,
    ) -> None:
        self.counts = counts[: len(positions)]
        self.genes = genes
        self.positions = positions
        self.lfc_null = lfc_null
        self.n_units = n_units
        self.everything = np.ones((1, n_units), bool)
        self._capacity = len(counts)
        with jax.enable_x64(True):
            self._arguments = jax.device_put((model, pad(counts)))

    def __len__(self) -> int:
        return len(self.positions)

    def refit(
        self,
        gene: np.ndarray,
        weights: np.ndarray,
        subset: np.ndarray,
        start: np.ndarray | None = None,
        tested: np.ndarray | bool = True,
        tolerance: float = SEARCH_TOLERANCE,
    ) -> Refit:
        """Refit from ``start``. Where ``tested`` is false, the standard errors and the statistic are NaN."""
        start = self.genes.beta[gene] if start is None else start
        problems = Problem(gene, subset, self.genes.dispersion[gene], start)
        options = (np.broadcast_to(value, len(gene)) for value in (tested, tolerance))
        found = self._run(kernels.refit, weights, problems, REFITS_PER_CALL, *options)
        scale = self.genes.scale[gene]
        log2fc, se = found.effect / LN2, np.sqrt(found.variance) * scale / LN2
        stat = found.stat / scale
        if self.lfc_null:
            stat = np.sign(log2fc) * np.maximum(np.abs(log2fc) - self.lfc_null, 0) / se
        rest = found.converged, found.estimable, found.n_rows, found.zero_group, found.mean_count
        return Refit(found.beta, log2fc, se, found.suspect, stat, *rest)

    def refit_all(self, weights: np.ndarray | None = None, *, tested: bool = True) -> Refit:
        """Refit every gene with the same weights, by default all 1."""
        table = self.everything if weights is None else weights[None]
        return self.refit(
            np.arange(len(self)), table, np.zeros(len(self), int), tested=tested, tolerance=TOLERANCE
        )

    def influence(
        self,
        gene: np.ndarray,
        weights: np.ndarray,
        subset: np.ndarray,
        optimum: np.ndarray,
        of_stat: np.ndarray | bool,
        null: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Differentiate ``log2fc``, or the statistic against ``null``: problems × units, float32."""
        shares = np.column_stack(
            [
                np.where(of_stat, 0, np.full(len(gene), 1 / LN2)),
                np.where(of_stat, 1 / self.genes.scale[gene], 0),
            ]
        )
        problems = Problem(gene, subset, self.genes.dispersion[gene], optimum)
        nulls = np.broadcast_to(null * LN2, len(gene))
        return self._run(kernels.influence, weights, problems, self._capacity, shares, nulls)[
            :, : self.n_units
        ]

    def influences(self, base: Refit | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate every gene's ``log2fc`` and ``stat`` with nothing dropped: genes × units."""
        base = self.refit_all() if base is None else base
        arguments = np.arange(len(self)), self.everything, np.zeros(len(self), int), base.beta
        of_stat = self.influence(*arguments, True, np.sign(base.log2fc) * self.lfc_null)
        of_stat[np.abs(base.log2fc) < self.lfc_null] = 0
        return self.influence(*arguments, False), of_stat

    def maximise_dispersions(self, optimum: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each gene's average fitted mean, and its best dispersion with the means held."""
        problems = Problem(np.arange(len(self)), np.zeros(len(self), int), guess, optimum)
        table = CountTable.of(self.counts)
        return self._run(kernels.dispersion, self.everything, problems, self._capacity, table)

    def _run(
        self, kernel: Callable[..., Any], weights: np.ndarray, problems: Problem, size: int, *extras: Any
    ) -> Any:
        """Call a kernel on batches padded to one shape, so that it compiles once."""
        results: list[Any] = []
        start = 0
        while start < len(problems.gene) or not results:
            first = problems.subset[start] if len(problems.gene) else 0
            stop = min(start + size, int(np.searchsorted(problems.subset, first + self._capacity)))
            batch = take(problems, slice(start, stop))
            batch = batch._replace(subset=batch.subset - first)
            task = (batch, *take(extras, slice(start, stop)))
            table = np.ones((self._capacity, padded_length(self.n_units)), weights.dtype)
            table[: len(weights) - first, : self.n_units] = weights[first : first + self._capacity]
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

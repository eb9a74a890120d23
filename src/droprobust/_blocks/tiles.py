"""Counts rearranged by gene, in memory or in a scratch file."""

import tempfile
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse


class ScratchFile:
    """Arrays appended to a temporary file, which goes when the last of them does."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="droprobust-")  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, values: np.ndarray) -> "ScratchArray":
        with self._lock:
            start = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(values).data)
        return ScratchArray(self, start, values.dtype)

    def read(self, start: int, n_bytes: int) -> bytes:
        # Not a memory map, whose pages would count as our memory.
        with self._lock:
            self._file.seek(start)
            return self._file.read(n_bytes)


@dataclass(frozen=True)
class ScratchArray:
    """A vector in a scratch file."""

    file: ScratchFile
    start: int
    dtype: np.dtype

    def __getitem__(self, span: slice) -> np.ndarray:
        size = self.dtype.itemsize
        content = self.file.read(self.start + int(span.start) * size, int(span.stop - span.start) * size)
        return np.frombuffer(content, self.dtype)


@dataclass(frozen=True)
class Tile:
    """A rectangle of the count matrix, compressed by gene."""

    first_cell: int
    first_gene: int
    pointers: np.ndarray
    cells: np.ndarray | ScratchArray
    values: np.ndarray | ScratchArray

    @classmethod
    def of(cls, matrix: sparse.csc_array, first_cell: int, first_gene: int) -> "Tile":
        cells = matrix.indices.astype(np.uint16) if matrix.shape[0] <= 2**16 else matrix.indices
        return cls(first_cell, first_gene, matrix.indptr, cells, matrix.data)

    def moved_to(self, file: ScratchFile) -> "Tile":
        everything = slice(0, self.pointers[-1])
        return replace(
            self, cells=file.append(self.cells[everything]), values=file.append(self.values[everything])
        )

    def between(self, first: int, last: int) -> "Tile":
        """Keep the genes from ``first`` to ``last``, inclusive."""
        start, stop = np.clip(np.array([first, last + 1]) - self.first_gene, 0, len(self.pointers) - 1)
        pointers = self.pointers[start : stop + 1]
        span = slice(pointers[0], pointers[-1])
        return Tile(
            self.first_cell,
            self.first_gene + start,
            pointers - pointers[0],
            self.cells[span],
            self.values[span],
        )

    def select(self, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return cells and values in memory, where each of ``genes`` (ascending) starts, and its entries."""
        own, last = genes - self.first_gene, len(self.pointers) - 1
        starts, stops = (self.pointers[at.clip(0, last)].astype(int) for at in (own, own + 1))
        lengths = stops - starts
        if isinstance(self.cells, np.ndarray) and isinstance(self.values, np.ndarray):
            return self.cells, self.values, starts, lengths
        # Neighbouring genes are read as one.
        gaps = np.flatnonzero(starts[1:] != stops[:-1])
        spans = list(map(slice, starts[np.append(0, gaps + 1)], stops[np.append(gaps, -1)]))
        cells, values = (
            np.concatenate([array[span] for span in spans]) for array in (self.cells, self.values)
        )
        return cells, values, np.cumsum(lengths) - lengths, lengths


def assemble(tiles: Sequence[Tile], genes: np.ndarray, n_cells: int) -> sparse.csr_array:
    """Return genes × cells in float64, with each gene's cells ascending if the tiles do."""
    from droprobust._blocks.loops import copy_genes

    pieces = [tile.select(genes) for tile in tiles]
    pointers = np.append(0, np.cumsum(sum(lengths for *_, lengths in pieces)))
    index = np.int32 if pointers[-1] < 2**31 else np.int64
    values, cells, ends = np.empty(pointers[-1]), np.empty(pointers[-1], index), pointers[:-1].copy()
    for tile, piece in zip(tiles, pieces, strict=True):
        copy_genes(*piece, int(tile.first_cell), cells, values, ends)
    return sparse.csr_array((values, cells, pointers.astype(index)), (len(genes), n_cells))

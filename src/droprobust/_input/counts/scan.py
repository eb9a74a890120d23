"""One pass over the counts, whatever holds them: check, total, fingerprint and rearrange by gene."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from droprobust._blocks.cluster import ClusterBlocks, active_client
from droprobust._blocks.local import (
    GeneBlocks,
    LocalBlocks,
    block_size,
    sum_by_label,
)
from droprobust._blocks.progress import progress_bar
from droprobust._blocks.threads import in_threads, result_of
from droprobust._blocks.tiles import Keeper
from droprobust._input.counts.chunks import Tally, read_chunk

# Entries read at once, zeros included.
DENSE_CHUNK, SPARSE_CHUNK = 2**22, 2**24


class Chunk(NamedTuple):
    """A rectangle of the matrix, or a Dask task that gives it."""

    matrix: Any
    rows: np.ndarray  # those of its cells that are wanted
    first_cell: int  # among all wanted cells
    first_gene: int
    in_group: np.ndarray  # of each wanted cell


class Counts(NamedTuple):
    """The counts of the wanted cells."""

    blocks: GeneBlocks
    totals: np.ndarray  # of each cell
    n_seen: np.ndarray  # the cells that each gene is seen in
    side_totals: np.ndarray  # 2 × genes: in the reference, and in the group
    digest: str  # the same for every dtype and layout of the same values
    faults: dict[str, float]

    @property
    def gene_totals(self) -> np.ndarray:
        return self.side_totals.sum(axis=0)


def is_numeric_matrix(matrix: Any) -> bool:
    return matrix is not None and matrix.dtype.kind in "iuf"


def scan_counts(
    matrix: Any, cells: np.ndarray, genes: np.ndarray | None = None, in_group: np.ndarray | None = None
) -> Counts:
    """Read the rows ``cells``, which ascend. A Dask array stays on the active client's workers.

    Genes outside the mask ``genes`` count as empty, but for the digest and the faults.
    """
    client = active_client() if _is_dask(matrix) else None
    chunks = _chunks(matrix, cells, np.zeros(len(cells), bool) if in_group is None else in_group)
    blocks: GeneBlocks
    if client is not None:
        import dask

        listed = list(chunks)
        tasks = [dask.delayed(read_chunk, nout=2)(*chunk, genes) for chunk in listed]
        futures = client.compute([part for task in tasks for part in task])
        blocks = ClusterBlocks(client, futures[::2], len(cells))
        corners = [(chunk.first_cell, chunk.first_gene) for chunk in listed]
        tallies = map(result_of, futures[1::2])
        return _add_up(blocks, zip(corners, tallies, strict=True), len(cells), matrix.shape[1])
    keeper = Keeper()
    return _add_up(
        LocalBlocks(keeper.tiles, len(cells)), _keep_tiles(chunks, genes, keeper), len(cells), matrix.shape[1]
    )


def peek(matrix: Any, cells: np.ndarray) -> sparse.csr_array:
    """Read a few rows, which ascend, in float64."""
    n_genes = matrix.shape[1]
    pieces = scan_counts(matrix, cells).blocks.map(_itself, np.arange(n_genes), n_genes)
    return sparse.vstack([piece for _, piece in pieces]).T.tocsr()


def _itself(counts: sparse.csr_array, _span: slice) -> sparse.csr_array:
    return counts


def summed(counts: Counts, label_of_cell: np.ndarray, n_labels: int | None = None) -> np.ndarray:
    """Return labels × genes: the counts, summed over the cells of each label."""
    pieces = counts.blocks.map(
        partial(sum_by_label, label_of_cell, n_labels or label_of_cell.max() + 1),
        np.arange(len(counts.n_seen)),
        block_size(len(label_of_cell)),
    )
    return np.vstack([piece for _, piece in pieces]).T


def _keep_tiles(
    chunks: Iterator[Chunk], genes: np.ndarray | None, keeper: Keeper
) -> Iterator[tuple[tuple[int, int], Tally]]:
    for tile, tally in in_threads(lambda chunk: read_chunk(*chunk, genes), chunks):
        keeper.keep(tile)
        yield (tile.first_cell, tile.first_gene), tally


def _add_up(
    blocks: GeneBlocks, tallies: Iterator[tuple[tuple[int, int], Tally]], n_cells: int, n_genes: int
) -> Counts:
    totals, n_seen, side_totals = np.zeros(n_cells), np.zeros(n_genes, int), np.zeros((2, n_genes))
    digest, faults = 0, {}
    with progress_bar("Reading counts", n_cells * n_genes, "entry") as bar:
        for (first_cell, first_gene), tally in tallies:
            genes = slice(first_gene, first_gene + len(tally.n_seen))
            totals[first_cell : first_cell + len(tally.totals)] += tally.totals
            n_seen[genes] += tally.n_seen
            side_totals[:, genes] += tally.side_totals
            digest += tally.digest
            faults.update(tally.faults)
            bar.update(len(tally.totals) * len(tally.n_seen))
    return Counts(blocks, totals, n_seen, side_totals, f"{digest % 2**64:016x}", faults)


def _is_dask(matrix: Any) -> bool:
    return hasattr(matrix, "to_delayed")


def _chunks(matrix: Any, cells: np.ndarray, in_group: np.ndarray) -> Iterator[Chunk]:
    """Cut the matrix along the axis that it is stored by, so that a file is read once."""
    n_obs, n_vars = matrix.shape
    layout = getattr(matrix, "format", None)
    layout = layout if isinstance(layout, str) else "dense"  # a JAX array has a `format` of another kind
    if _is_dask(matrix):
        row_edges, gene_edges = (np.cumsum([0, *sizes]) for sizes in matrix.chunks)
        tasks = matrix.to_delayed()
    elif layout == "csc":
        row_edges, gene_edges = np.array([0, n_obs]), _edges(n_vars, SPARSE_CHUNK // n_obs)
    else:
        entries = DENSE_CHUNK if layout == "dense" else SPARSE_CHUNK
        row_edges, gene_edges = _edges(n_obs, entries // n_vars), np.array([0, n_vars])
        matrix = matrix if layout in {"dense", "csr"} else matrix.tocsr()
    first_cells = np.searchsorted(cells, row_edges)
    for down, across in np.ndindex(len(row_edges) - 1, len(gene_edges) - 1):
        rows = cells[first_cells[down] : first_cells[down + 1]] - row_edges[down]
        if not len(rows):
            continue
        if _is_dask(matrix):
            piece = tasks[down, across]
        elif layout == "csc":
            piece = matrix[:, int(gene_edges[across]) : int(gene_edges[across + 1])]
        else:
            piece = matrix[int(row_edges[down]) : int(row_edges[down + 1])]
        yield Chunk(
            piece,
            rows,
            int(first_cells[down]),
            int(gene_edges[across]),
            in_group[first_cells[down] : first_cells[down + 1]],
        )


def _edges(length: int, step: int) -> np.ndarray:
    return np.append(np.arange(0, length, max(step, 1)), length)

"""Clean counts from a fitted model, with the same cells, sizes and design.

They have no outliers and no effects of donors beyond the design's, and every gene has the trend's dispersion.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from droprobust._blocks.local import GeneBlocks, LocalBlocks, block_size, split
from droprobust._blocks.threads import in_threads
from droprobust._blocks.tiles import Tile
from droprobust._model.arrays import with_data
from droprobust._model.fitted import FittedTest
from droprobust._model.glm.study import Study

# Each gene is drawn as often as it takes to expect so many significant ones, within these bounds on the work.
WANTED_SIGNIFICANT, ENOUGH = 500, 0.6
MAX_ENTRIES, MIN_GENES, MAX_GENES, MAX_COPIES = 2**24, 1000, 12_000, 100
# So many genes are enough for a trend.
TREND_GENES = 2000
# No count is drawn around more than this many times its gene's average, or than this many for each unit of
# size.
MAX_RISE = 100


class Truth(NamedTuple):
    """What counts are drawn from. An entry a gene, but for the study."""

    study: Study
    beta: np.ndarray
    mean_count: np.ndarray
    among_cells: np.ndarray  # the dispersion of a cell's count about its row's mean
    among_samples: np.ndarray  # what a sample's mean varies by besides


def genes_to_draw(real: FittedTest, rng: np.random.Generator) -> np.ndarray:
    """Return the tested genes: repeated if few are significant, and a random part if they are too many."""
    n_genes = len(real.columns)
    wanted = n_genes * min(WANTED_SIGNIFICANT / len(real.significant), MAX_COPIES)
    most = np.clip(MAX_ENTRIES // len(real.in_group), MIN_GENES, MAX_GENES)
    # Only a shortage of significant genes is worth the second half of that work.
    most = min(most, max(MAX_ENTRIES // 2 // len(real.in_group), MIN_GENES, ENOUGH * wanted))
    whole, rest = divmod(int(min(max(wanted, min(n_genes, TREND_GENES)), most)), n_genes)
    return np.sort(np.append(np.tile(np.arange(n_genes), whole), rng.permutation(n_genes)[:rest]))


def draw(model: Truth, genes: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """Return genes × cells. Each block has a seed of its own, so that the threads cannot matter."""
    study = model.study
    kinds, kind_of_row = np.unique(study.design, axis=0, return_inverse=True)
    columns, kind_of_row = study.basis.whiten(kinds).T, kind_of_row.ravel()
    size = study.exposure * (study.sizes / study.row_exposure)[study.row_of_cell]

    def draw_block(task: tuple[slice, np.random.Generator]) -> sparse.csr_array:
        own, generator = genes[task[0]], task[1]
        ceiling = np.log(MAX_RISE * model.mean_count[own] / study.sizes.mean())
        # A covariate's far outliers can extrapolate to any mean.
        rate = np.exp(np.minimum(model.beta[own] @ columns, np.maximum(ceiling, np.log(MAX_RISE))[:, None]))
        row_of_cell = kind_of_row[study.row_of_cell]
        if study.n_rows < study.n_cells:
            shape = 1 / np.maximum(model.among_samples[own], 1e-8)[:, None]
            rate, row_of_cell = generator.gamma(shape, rate[:, kind_of_row] / shape), study.row_of_cell
        return draw_counts(rate, row_of_cell, size, model.among_cells[own], generator)

    blocks = split(slice(0, len(genes)), block_size(study.n_cells, 2**19))
    return sparse.vstack(
        list(in_threads(draw_block, zip(blocks, rng.spawn(len(blocks)), strict=True))), format="csr"
    )


def draw_counts(
    rate: np.ndarray,
    row_of_cell: np.ndarray,
    size: np.ndarray,
    dispersion: np.ndarray,
    rng: np.random.Generator,
) -> sparse.csr_array:
    """Draw genes × cells. A cell's mean is its size times its row's rate."""
    from droprobust._model.glm.draws import draw_small

    alpha, shape = np.maximum(dispersion, 1e-8), (len(rate), len(size))
    counts, cells, pointers = draw_small(
        np.ascontiguousarray(rate), row_of_cell, size, alpha, rng.random(shape, np.float32)
    )
    large = np.flatnonzero(counts < 0)
    alpha = np.repeat(alpha, np.diff(pointers))[large]
    counts[large] = rng.poisson(rng.gamma(1 / alpha, -alpha * counts[large]))
    drawn = sparse.csr_array((counts, cells, pointers), shape)
    drawn.eliminate_zeros()
    return drawn


def thinned(counts: sparse.csr_array, kept: np.ndarray, first_seed: int) -> sparse.csr_array:
    """Keep each of a cell's counts with the chance ``kept``."""
    from droprobust._model.glm.draws import thin

    seeds = ((first_seed + np.arange(counts.shape[0])) % 2**32).astype(np.uint32)
    return with_data(counts, thin(counts.data, counts.indices, counts.indptr, kept, seeds))


def as_blocks(values: sparse.csr_array) -> GeneBlocks:
    return LocalBlocks([Tile.of(values.T, 0, 0)], values.shape[1])

"""The twin: clean counts from the fitted model, with the same cells, sizes and design, under the same test.

It has no outliers and no effects of donors beyond the design's, and every gene has the trend's dispersion.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from droprobust._blocks.local import GeneBlocks, LocalBlocks, block_size, in_threads, split
from droprobust._blocks.tiles import Tile
from droprobust._diagnosis.draws import draw_counts
from droprobust._diagnosis.subject import RawCounts, Subject
from droprobust._model.glm.fitted import FittedGlm
from droprobust._model.glm.shrinkage import running_median
from droprobust._model.glm.study import Study, two_groups
from droprobust._model.values.block import ValueTest

# Each gene is drawn as often as it takes to expect so many significant ones, within these bounds on the work.
WANTED_SIGNIFICANT = 500
MAX_ENTRIES, MIN_GENES, MAX_GENES, MAX_COPIES = 2**24, 1000, 12_000, 100
# So many genes are enough for a trend.
TREND_GENES = 2000
# No count is drawn around more than this many times its gene's average, or than this many for each unit of
# size.
MAX_RISE = 100


class Model(NamedTuple):
    """What counts are drawn from. An entry a gene, but for the study."""

    study: Study
    beta: np.ndarray
    mean_count: np.ndarray
    among_cells: np.ndarray  # the dispersion of a cell's count about its row's mean
    among_samples: np.ndarray  # what a sample's mean varies by besides


def glm_twin(real: Subject, glm: FittedGlm, min_cells: int, rng: np.random.Generator) -> Subject | None:
    study, trend = glm.study, _trend(glm)
    among_cells, among_samples = trend, np.zeros(len(trend))
    if study.n_rows < study.n_cells:
        among_cells = _trend_among_cells(real, study, rng)
        shares = study.exposure / study.row_exposure[study.row_of_cell]
        among_samples = np.maximum(
            trend - among_cells * np.median(np.bincount(study.row_of_cell, shares**2)), 0
        )
    genes = _genes_to_draw(real, rng)
    counts = _draw(Model(study, glm.beta, real.calls.mean_count, among_cells, among_samples), genes, rng)
    seen = (
        counts.sum(axis=1)
        if study.sample_of_cell is not None and study.n_rows == study.n_cells
        else np.diff(counts.indptr)
    )
    columns = np.flatnonzero(seen >= max(min_cells, 1))
    if not len(columns):
        return None
    given = glm.dispersions.dispersion[genes[columns]] if glm.given else None
    return Subject.of_glm(study, _as_blocks(counts), columns, real.calls.threshold.fdr, given)


def value_twin(real: Subject, test: ValueTest, raw: RawCounts, rng: np.random.Generator) -> Subject | None:
    """Fit a GLM to the counts, draw from it, and normalise as the user did."""
    columns, source = np.unique(raw.columns[_genes_to_draw(real, rng)], return_inverse=True)
    fitted = Subject.of_glm(
        two_groups(test.in_group, 1 / raw.scale), raw.blocks, columns, real.calls.threshold.fdr
    )
    assert isinstance(fitted.test, FittedGlm)
    genes = np.searchsorted(fitted.columns, columns[source][np.isin(columns[source], fitted.columns)])
    trend = _trend(fitted.test)
    values = _draw(
        Model(fitted.test.study, fitted.test.beta, fitted.calls.mean_count, trend, 0 * trend), genes, rng
    )
    values.data = (np.log1p(values.data * raw.scale[values.indices]) / np.log(test.effect.log_base)).astype(
        np.float32
    )
    tested, threshold = np.flatnonzero(np.diff(values.indptr)), real.calls.threshold
    n_empty = len(genes) - len(tested) + round(len(threshold.held) * len(genes) / len(real.columns))
    return (
        Subject.of_values(test, _as_blocks(values), tested, threshold._replace(held=np.ones(n_empty)))
        if len(tested)
        else None
    )


def _trend(glm: FittedGlm) -> np.ndarray:
    own = glm.dispersions
    return running_median(own.mean, own.dispersion) if glm.given else own.dispersion_trend


def _trend_among_cells(real: Subject, study: Study, rng: np.random.Generator) -> np.ndarray:
    some = np.sort(rng.permutation(len(real.columns))[:TREND_GENES])
    fitted = Subject.of_glm(
        two_groups(study.cell_in_group, study.exposure), real.values, real.columns[some], 0.05
    )
    assert isinstance(fitted.test, FittedGlm)
    order, per_cell = (
        np.argsort(fitted.calls.mean_count),
        real.calls.mean_count * study.n_rows / study.n_cells,
    )
    return np.interp(per_cell, fitted.calls.mean_count[order], _trend(fitted.test)[order])


def _genes_to_draw(real: Subject, rng: np.random.Generator) -> np.ndarray:
    """Return the tested genes: repeated if few are significant, and a random part if they are too many."""
    n_genes = len(real.columns)
    wanted = n_genes * min(WANTED_SIGNIFICANT / len(real.significant), MAX_COPIES)
    most = np.clip(MAX_ENTRIES // len(real.in_group), MIN_GENES, MAX_GENES)
    whole, rest = divmod(int(min(max(wanted, min(n_genes, TREND_GENES)), most)), n_genes)
    return np.sort(np.append(np.tile(np.arange(n_genes), whole), rng.permutation(n_genes)[:rest]))


def _draw(model: Model, genes: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """Return genes × cells. Each block has a seed of its own, so that the threads cannot matter."""
    study = model.study
    columns = study.basis.whiten(study.design).T
    size = study.exposure * (study.sizes / study.row_exposure)[study.row_of_cell]

    def draw_block(task: tuple[slice, np.random.Generator]) -> sparse.csr_array:
        own, generator = genes[task[0]], task[1]
        ceiling = np.log(MAX_RISE * model.mean_count[own] / study.sizes.mean())
        # A covariate's far outliers can extrapolate to any mean.
        rate = np.exp(np.minimum(model.beta[own] @ columns, np.maximum(ceiling, np.log(MAX_RISE))[:, None]))
        if study.n_rows < study.n_cells:
            shape = 1 / np.maximum(model.among_samples[own], 1e-8)[:, None]
            rate = generator.gamma(shape, rate / shape)[:, study.row_of_cell]
        return draw_counts(rate * size, model.among_cells[own], generator)

    blocks = split(slice(0, len(genes)), block_size(study.n_cells, 2**19))
    return sparse.vstack(
        list(in_threads(draw_block, zip(blocks, rng.spawn(len(blocks)), strict=True))), format="csr"
    )


def _as_blocks(values: sparse.csr_array) -> GeneBlocks:
    return LocalBlocks([Tile.of(values.T, 0, 0)], values.shape[1])

from numbers import Integral

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._blocks.machine import single_threaded_blas
from droprobust._diagnosis.diagnose import diagnose_subject
from droprobust._diagnosis.subject import Subject
from droprobust._diagnosis.traits import rank_suspects, shared_traits
from droprobust._input import parameters
from droprobust._input.columns import column, descriptive_columns, typed_columns
from droprobust._input.counts_behind import counts_behind
from droprobust._input.units import Units, units_of
from droprobust._model.values.block import ValueTest
from droprobust._store import slots
from droprobust._store.diagnosis import diagnosis_writes
from droprobust._store.stored import Stored

# What the suspects share is asked of so many, and a trait is kept at this false discovery rate.
N_DESCRIBED, TRAIT_FDR = 30, 0.01
DEPTH = "total counts"


def diagnose(
    adata: AnnData,
    *,
    donor: str | None = None,
    rng: int | np.random.Generator | None = 0,
    key: str = "dr",
    copy: bool = False,
) -> AnnData | None:
    """Say what carries each significant gene: a few cells, one donor, or nothing unusual.

    Any gene near the cutoff falls to a few cells, in clean data too. So the fewest cells that erase a gene,
    or halve its effect, are set beside the number that a *twin* needs: counts simulated from the fitted
    model, with the same cells and no outliers, under the same test. Every set is verified by a refit that
    estimates the gene's dispersion anew. Results of :func:`drop_robustness` are neither needed nor changed.

    Parameters
    ----------
    adata
        An AnnData fitted by :func:`de_fit`, :func:`from_scanpy` or :func:`from_pydeseq2`. For scanpy's tests
        the twin needs the raw counts, in a layer or in ``.raw``. Without them, genes are compared with one
        another.
    donor
        The ``obs`` column of donors, animals or other replicates. Each is then dropped in turn, the genes are
        tested with donors as the replicates, and the labels are shuffled among donors.
    rng
        Seeds the twin and the shuffles.
    key
        The analysis.
    copy
        Return a copy and leave ``adata`` alone.

    Returns
    -------
    None, or the copy. Start with :func:`droprobust.get.conclusions`, and go on to
    :func:`droprobust.get.verdict_df` and :func:`droprobust.get.suspect_cells`.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(600, 200)
    >>> dr.tl.de_fit(adata, "condition", test="ql_f")
    >>> dr.tl.diagnose(adata, donor="donor")
    >>> bool(adata.obs["planted"][dr.get.suspect_cells(adata).index[0]])
    True
    """
    stored = Stored.read(adata, key)
    slots.check_target(adata, copy=copy)
    seed = parameters.seed(rng)
    donors = Units() if donor is None else units_of(column(stored.obs, donor), donor)
    counts, test = stored.counts(), stored.fit.test
    raw = None
    if isinstance(test, ValueTest):
        raw = counts_behind(stored.source, counts.blocks, stored.tested, stored.cells, test.effect.log_base)
    real = Subject(test, counts.blocks, stored.tested, stored.calls)
    with single_threaded_blas():
        found = diagnose_subject(
            real, raw, donors.unit_of_cell, int(stored.params["min_cells"]), np.random.default_rng(seed)
        )

    carried = np.flatnonzero(found.genes["verdict"] == "few_cells")
    suspects = rank_suspects([found.sets[row] for row in carried])
    cells = suspects["cell"].to_numpy()
    suspects["name"] = np.array(stored.obs.index[cells], object)
    if donors.levels is not None and donors.unit_of_cell is not None:
        suspects["donor"] = donors.levels[donors.unit_of_cell[cells]]
    depth = 1 / raw.scale if raw is not None else None if isinstance(test, ValueTest) else counts.totals
    if isinstance(rng, Integral):
        found.facts["rng"] = int(rng)
    writes = diagnosis_writes(
        stored, donors, seed, found, suspects, _traits(stored.obs, depth, cells[:N_DESCRIBED])
    )
    return slots.commit(adata, writes, copy=copy)


def _traits(obs: pd.DataFrame, depth: np.ndarray | None, cells: np.ndarray) -> pd.DataFrame:
    """List what the most suspect cells share, beyond chance."""
    columns = (
        typed_columns(obs, descriptive_columns(obs.loc[:, ~obs.columns.duplicated(keep=False)]))
        if len(cells)
        else {}
    )
    if depth is not None and len(cells):
        columns = {DEPTH: depth, **columns}
    traits = shared_traits(columns, np.isin(np.arange(len(obs)), cells))
    traits = traits.astype({"n_cells": int, "in_set": float, "in_rest": float, "pval": float, "padj": float})
    return traits[traits["padj"] <= TRAIT_FDR].assign(n_described=len(cells)).reset_index(drop=True)

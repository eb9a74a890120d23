from numbers import Integral

import numpy as np
from anndata import AnnData

from droprobust._diagnosis.case import Case, DonorLabels
from droprobust._diagnosis.diagnose import diagnose_case
from droprobust._input import parameters
from droprobust._input.columns import column, descriptive_columns, typed_columns
from droprobust._input.units import levels_of
from droprobust._reopen.fit import reopen_with_counts
from droprobust._store import slots
from droprobust._store.diagnosis import diagnosis_writes
from droprobust._store.slots import Writes
from droprobust._store.stored import Stored
from droprobust.tl._steps import step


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
    with step(adata, copy=copy) as data:
        writes = diagnosed_writes(Stored.read(adata, key, data), donor, rng)
    return slots.commit(adata, writes, copy=copy)


def diagnosed_writes(stored: Stored, donor: str | None, rng: int | np.random.Generator | None) -> Writes:
    seeds = {"seed": parameters.seed(rng)} | ({"rng": int(rng)} if isinstance(rng, Integral) else {})
    obs, donors = stored.obs, None
    if donor is not None:
        donors = DonorLabels(donor, *levels_of(column(obs, donor), donor))
    case = Case(
        test=reopen_with_counts(stored),
        donors=donors,
        cell_names=obs.index,
        annotations=typed_columns(obs, descriptive_columns(obs.loc[:, ~obs.columns.duplicated(keep=False)])),
        seed=seeds["seed"],
    )
    return diagnosis_writes(stored, seeds, case, diagnose_case(case))

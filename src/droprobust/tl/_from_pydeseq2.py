from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from droprobust._input import parameters
from droprobust._input.pydeseq2_result import prepare_pydeseq2
from droprobust._input.source import Source
from droprobust._messages import examples, logger, noting_warnings, warn
from droprobust._model.arrays import take
from droprobust._model.glm.block import optimum_of
from droprobust._model.glm.fit import fit_study
from droprobust._store import slots
from droprobust._store.de_table import de_table, threshold_of
from droprobust._store.record import check_new_key, glm_writes, with_warnings

# PyDESeq2 stops its own iterations at about a tenth of this.
STAT_TOLERANCE = 0.02


def from_pydeseq2(
    adata: AnnData,
    stats: Any,
    *,
    pseudobulk: str | None = None,
    layer: str | None = None,
    mask_obs: str | ArrayLike | None = None,
    use_raw: bool = False,
    key_added: str = "dr",
    copy: bool = False,
) -> AnnData | None:
    """Adopt a PyDESeq2 result, so that every later step audits that very test.

    Its design, contrast, size factors, dispersions, level of significance and gene filters are held. When
    cells are dropped, a sample's size factor shrinks with its total count. Fold changes are the unshrunken
    ones.

    Parameters
    ----------
    adata
        The raw counts of the cells that were summed for PyDESeq2, or of the samples themselves.
    stats
        A ``DeseqStats`` whose ``summary()`` has run.
    pseudobulk
        For cells, the ``obs`` column that they were summed by, alone or together with the contrast's column.
        The sums are checked against PyDESeq2's counts, and cells of other samples are left out.
    layer, use_raw
        Where the counts are, if not in ``X``.
    mask_obs
        The cells that were summed, such as one cell type: a boolean array, or the name of a boolean column.
    key_added
        The name of this analysis.
    copy
        Return a copy and leave ``adata`` alone.

    Returns
    -------
    None, or the copy. Some genes keep PyDESeq2's numbers and are not audited. Their ``status`` in
    :func:`droprobust.get.de_df` is ``filtered`` (too few counts for an adjusted p-value), ``outlier`` (by
    Cook's distance), ``replaced`` (PyDESeq2 changed their counts) or ``not_reproduced``. A warning names any
    of them that is significant.

    Examples
    --------
    >>> import decoupler as dc
    >>> from pydeseq2.dds import DeseqDataSet
    >>> from pydeseq2.ds import DeseqStats
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(2000, 60)
    >>> sums = dc.pp.pseudobulk(adata, sample_col="donor", groups_col="condition")
    >>> dds = DeseqDataSet(adata=sums, design="~ condition", fit_type="mean", quiet=True, n_cpus=1)
    >>> dds.deseq2()
    >>> stats = DeseqStats(dds, ["condition", "treated", "control"], quiet=True, n_cpus=1)
    >>> stats.summary()
    >>> dr.tl.from_pydeseq2(adata, stats, pseudobulk="donor")
    >>> dr.get.settings(adata)["n_rows"]
    16
    """
    slots.check_target(adata, copy=copy)
    check_new_key(adata, key_added)
    source = Source(adata, layer, parameters.flag("use_raw", use_raw)).checked()
    prepared, theirs = prepare_pydeseq2(adata, stats, pseudobulk, source, mask_obs)
    study, reading = prepared.study, prepared.reading
    status, tried = reading.status, np.flatnonzero(reading.status == "ok")
    if not len(tried):
        raise ValueError("PyDESeq2 gave no gene an adjusted p-value, so there is nothing to audit.")
    fit, dispersions, df = fit_study(study, reading.counts.blocks, tried, prepared.dispersion)
    same = fit.converged & np.isclose(
        fit.stat, theirs["stat"][tried], rtol=STAT_TOLERANCE / 4, atol=STAT_TOLERANCE
    )
    if same.mean() < 0.5:
        raise ValueError(
            f"PyDESeq2's statistics are reproduced for only {same.sum():,} of {len(same):,} genes. Most "
            "likely the test ran on shrunken fold changes, or with `prior_LFC_var`. Pass a `DeseqStats` "
            "whose `summary()` ran before any shrinking."
        )
    status[tried[~same]] = "not_reproduced"
    fit, dispersions = take((fit, dispersions), same)
    held = theirs[status[theirs.index] != "ok"].dropna(how="all")
    table = de_table(
        source.var_names, status, fit, dispersions._asdict(), threshold_of(reading.params, df, held), held
    )
    with noting_warnings() as noted:
        _report(table)
    beta = optimum_of(fit.state) @ study.basis.to_user.T
    writes = with_warnings(glm_writes(key_added, prepared, table, beta, df), key_added, noted)
    return slots.commit(adata, writes, copy=copy)


def _report(table: pd.DataFrame) -> None:
    statuses = table["status"].value_counts()
    logger.info("Of PyDESeq2's genes: %s.", ", ".join(f"{n:,} {name}" for name, n in statuses.items() if n))
    left_out = table["status"][table["significant"] & (table["status"] != "ok")]
    if len(left_out):
        warn(
            f"{len(left_out):,} of PyDESeq2's {table['significant'].sum():,} significant genes cannot be "
            f"audited, such as {examples(left_out.index)}. Their `status` in `dr.get.de_df` says why: "
            f"{examples(left_out.unique())}. Look at their counts by sample."
        )

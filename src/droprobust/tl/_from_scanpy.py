from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._input.arguments import Request
from droprobust._input.columns import gene_mask
from droprobust._input.logged import LOG_BASES
from droprobust._input.scanpy_result import ScanpyResult, read_scanpy
from droprobust._input.source import Source
from droprobust._input.values import PreparedValues, prepare_values
from droprobust._messages import examples, logger, warn
from droprobust._model.values.sums import Effect
from droprobust._store import slots
from droprobust._store.record import check_new_key, with_warnings
from droprobust.tl._fitting import compare_values, value_writes

Attempt = tuple[PreparedValues, pd.DataFrame]


def from_scanpy(
    adata: AnnData,
    group: object = None,
    *,
    scanpy_key: str = "rank_genes_groups",
    fdr: float = 0.05,
    mask_var: Any = None,
    key_added: str = "dr",
    copy: bool = False,
) -> AnnData | None:
    """Adopt a result of ``sc.tl.rank_genes_groups``, so that every later step audits that very test.

    The test is run again, and must give the stored scores, fold changes and adjusted p-values. What scanpy
    does not note, such as a correction for ties or a mask, is found by that match. A result that was cut to
    ``n_genes`` is completed.

    Parameters
    ----------
    adata
        The AnnData that scanpy tested, with the same cells and values.
    group
        The group to audit. It may be left out if the result has one group, or two, of which it is the second.
    scanpy_key
        Where in ``uns`` the result is.
    fdr
        A gene is significant where its adjusted p-value is at most this.
    mask_var
        The mask that scanpy was given. It is needed only if that was no column of ``var`` and the result was
        also cut to ``n_genes``.
    key_added
        The name of this analysis.
    copy
        Return a copy and leave ``adata`` alone.

    Returns
    -------
    None, or the copy. scanpy's result is not changed.

    Examples
    --------
    >>> import scanpy as sc
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(300, 200)
    >>> sc.pp.normalize_total(adata)
    >>> sc.pp.log1p(adata)
    >>> sc.tl.rank_genes_groups(adata, "condition", method="wilcoxon")
    >>> dr.tl.from_scanpy(adata, "treated")
    >>> dr.tl.drop_robustness(adata, outcomes="erase_significance")
    >>> bool(dr.get.robustness_df(adata)["exact"].all())
    True
    """
    slots.check_target(adata, copy=copy)
    check_new_key(adata, key_added)
    result = read_scanpy(adata, group, scanpy_key)
    attempt = _match_adjustment(
        result, _match_fold_changes(result, _match_scores(adata, result, fdr)), mask_var
    )
    for doubt in attempt[0].doubts:
        warn(doubt)
    return slots.commit(
        adata, with_warnings(value_writes(key_added, *attempt), key_added, attempt[0].doubts), copy=copy
    )


def _match_scores(adata: AnnData, result: ScanpyResult, fdr: float) -> Attempt:
    """Try the values that scanpy names, and then any that they may have been moved to."""
    params = result.params
    named = Source(adata, params.get("layer"), bool(params.get("use_raw", False)))
    request = Request(params["groupby"], result.group, params["reference"], test=params["method"], fdr=fdr)
    failure = f"{named.name} is gone" if named.matrix is None else ""
    for source in [named] * (not failure) + named.others:
        if missing := examples(result.genes.index.difference(source.var_names), 3):
            failure = failure or f"{named.name} no longer has some of its genes, such as {missing}"
            continue
        try:
            prepared = prepare_values(adata, replace(request, **source.arguments))
        except ValueError as error:
            if source is named:
                raise ValueError(f"scanpy's result cannot be run again. {error}") from error
            continue
        prepared.reading.params.update(
            adopted_from="scanpy", corr_method=params.get("corr_method", "benjamini-hochberg")
        )
        for tie_correct in (False, True)[: 1 + (params["method"] == "wilcoxon")]:
            prepared = prepared._replace(test=replace(prepared.test, tie_correct=tie_correct))
            table = compare_values(prepared)
            if not len(differing := result.differing(table, "stat")):
                logger.info("scanpy's scores are reproduced from %s.", source.name)
                return prepared, table
            failure = failure or (
                f"from {named.name}, the scores of {len(differing):,} of {len(result.genes):,} genes differ, "
                f"such as {examples(differing, 3)}"
            )
    raise ValueError(
        f"scanpy's result cannot be reproduced: {failure}. Most likely the data has changed since: values "
        "were normalised or scaled again, cells or genes were removed or renamed, or "
        f"`obs[{params['groupby']!r}]` was edited. Run `sc.tl.rank_genes_groups` again."
    )


def _match_fold_changes(result: ScanpyResult, attempt: Attempt) -> Attempt:
    prepared, table = attempt
    effects = (
        Effect(base, of_logs)
        for base in (prepared.test.effect.log_base, *LOG_BASES)
        for of_logs in (True, False)
    )
    for effect in dict.fromkeys(effects):
        if effect != prepared.test.effect:
            prepared = prepared._replace(test=replace(prepared.test, effect=effect))
            table = compare_values(prepared)
        if not len(result.differing(table, "log2fc")):
            return prepared, table
    raise ValueError(
        "scanpy's scores are reproduced, but not its fold changes, as for "
        f"{examples(result.differing(attempt[1], 'log2fc'), 3)}. Most likely the values were transformed "
        "since, in a way that keeps their order. Run `sc.tl.rank_genes_groups` again."
    )


def _match_adjustment(result: ScanpyResult, attempt: Attempt, mask_var: Any) -> Attempt:
    """Find the genes that the p-values were adjusted over."""
    prepared, whole = attempt
    for genes in (
        _masks(result, attempt) if mask_var is None else [gene_mask(prepared.reading.source.var, mask_var)]
    ):
        status = np.where(genes, prepared.reading.status, "masked")
        masked = prepared._replace(reading=prepared.reading._replace(status=status))
        table = whole if genes.all() else compare_values(masked)
        if not len(result.differing(table, "padj")):
            return masked, table
    raise ValueError(
        "scanpy's scores are reproduced, but not its adjusted p-values, so it tested another list of "
        "genes. If it was given a mask, pass the same as `mask_var`. If genes were removed since, run "
        "`sc.tl.rank_genes_groups` again."
    )


def _masks(result: ScanpyResult, attempt: Attempt) -> Iterator[np.ndarray]:
    var, listed = attempt[0].reading.source.var, result.positions_in(attempt[1])
    yield np.ones(len(var), bool)
    for _, values in var.items():
        if values.dtype.kind == "b" and values.notna().all():
            yield from (
                genes for genes in (values.to_numpy(bool), ~values.to_numpy(bool)) if genes[listed].all()
            )
    yield np.isin(np.arange(len(var)), listed)

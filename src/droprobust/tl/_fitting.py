"""Run a checked request, of either kind of test, and lay out its results."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._blocks.machine import single_threaded_blas
from droprobust._input.arguments import Request
from droprobust._input.design_checks import announce_values, doubt_means
from droprobust._input.request import Prepared, prepare
from droprobust._input.values import PreparedValues, prepare_values
from droprobust._messages import logger, warn
from droprobust._model.glm.block import optimum_of
from droprobust._model.glm.fit import fit_study
from droprobust._model.glm.statistics import MIN_ROWS_FOR_SANDWICH
from droprobust._model.values.block import VALUE_TESTS
from droprobust._store.de_table import de_table, threshold_of
from droprobust._store.record import fit_writes, glm_writes
from droprobust._store.slots import Slot
from droprobust._store.values import value_columns, value_params


def fit_request(adata: AnnData, request: Request, key: str) -> dict[Slot, Any]:
    if isinstance(request.test, str) and request.test in VALUE_TESTS:
        values = prepare_values(adata, request)
        for doubt in values.doubts:
            warn(doubt)
        return value_writes(key, values, compare_values(values))
    prepared = prepare(adata, request)
    announce_values(prepared.at, set(request.at or ()))
    with single_threaded_blas():
        table, beta, df = fit_prepared(prepared)
    _report(prepared, table)
    return glm_writes(key, prepared, table, beta, df)


def compare_values(prepared: PreparedValues) -> pd.DataFrame:
    reading, test = prepared.reading, prepared.test
    fit = test.analysis(reading.counts.blocks, np.flatnonzero(reading.status == "ok")).refit(label="Testing")
    # scanpy gives an empty gene a p-value of 1, and counts it in the adjustment.
    empty = np.flatnonzero((reading.status == "no_counts") & (reading.params["min_cells"] == 0))
    held = pd.DataFrame({"log2fc": 0.0, "se": np.nan, "stat": 0.0, "pval": 1.0, "padj": 1.0}, empty)
    threshold = threshold_of(reading.params, np.inf, held)
    return de_table(
        reading.source.var_names, reading.status, fit, value_columns(test.name, fit), threshold, held
    )


def value_writes(key: str, prepared: PreparedValues, table: pd.DataFrame) -> dict[Slot, Any]:
    reading, test = prepared.reading, prepared.test
    logger.info(
        "Tested %d genes on %d cells with %s: %d are significant.",
        table["pval"].count(),
        len(reading.cells),
        test.name,
        table["significant"].sum(),
    )
    reading = reading._replace(params=reading.params | value_params(test))
    return fit_writes(key, reading, table, {"in_group": test.in_group, "df": np.inf})


def fit_prepared(prepared: Prepared) -> tuple[pd.DataFrame, np.ndarray, float]:
    """Return the table, the tested genes' coefficients in the user's units, and the degrees of freedom."""
    study, reading = prepared.study, prepared.reading
    columns = np.flatnonzero(reading.status == "ok")
    fit, dispersions, df = fit_study(study, reading.counts.blocks, columns, prepared.dispersion)
    if not fit.converged.any():
        raise ValueError(
            "No gene converged. Check the scale of `size_factors` and `dispersion`, or simplify the design."
        )
    table = de_table(
        reading.source.var_names,
        reading.status,
        fit,
        dispersions._asdict(),
        threshold_of(reading.params, df, None),
    )
    return table, optimum_of(fit.state[fit.converged]) @ study.basis.to_user.T, df


def _report(prepared: Prepared, table: pd.DataFrame) -> None:
    study, statuses = prepared.study, table["status"].value_counts()
    logger.info(
        "Tested %d genes on %d rows with %s: %d are significant.",
        statuses["ok"],
        study.n_rows,
        study.test,
        table["significant"].sum(),
    )
    if statuses["not_converged"]:
        warn(
            f"{statuses['not_converged']:,} genes did not converge and were not tested; see `status` in "
            "`dr.get.de_df`."
        )
    for doubt in filter(None, [*prepared.doubts, doubt_means(table, study.design, prepared.coefficients)]):
        warn(doubt)
    smaller = min(study.in_group.sum(), (~study.in_group).sum())
    if study.test == "wald_sandwich" and smaller < MIN_ROWS_FOR_SANDWICH:
        warn(
            f"One group has only {smaller} rows, too few for the sandwich's p-values to be trusted. "
            "Use `test='ql_f'` or `test='lr'`, or at least discount the genes marked `se_suspect`."
        )

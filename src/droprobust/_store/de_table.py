"""The table of a fit's results."""

import numpy as np
import pandas as pd

from droprobust._model.glm.fit import Dispersions
from droprobust._model.interface import Refit
from droprobust._model.significance import Threshold, adjust

STATUSES = ["ok", "masked", "no_counts", "too_few_cells", "not_converged"]


def de_table(
    names: pd.Index, status: np.ndarray, fit: Refit, dispersions: Dispersions, threshold: Threshold
) -> pd.DataFrame:
    """Tabulate every gene. ``fit`` and ``dispersions`` cover those whose ``status`` is "ok"."""
    fitted = np.flatnonzero(status == "ok")
    status = status.copy()
    status[fitted[~fit.converged]] = "not_converged"

    def spread(values: np.ndarray, valid: np.ndarray | bool = True) -> np.ndarray:
        full = np.full(len(names), False if values.dtype == bool else np.nan)
        full[fitted] = np.where(valid, values, full[fitted])
        return full

    results = {name: spread(getattr(fit, name), fit.converged) for name in ("log2fc", "se", "stat")}
    pval = threshold.pvalues(results["stat"])
    padj = adjust(pval)
    columns = {
        "status": pd.Categorical(status, STATUSES),
        **results,
        "pval": pval,
        "padj": padj,
        "significant": padj <= threshold.fdr,
        "mean_count": spread(fit.mean_count),
        **{name: spread(values) for name, values in dispersions._asdict().items()},
        "zero_group": spread(fit.zero_group),
        "se_suspect": spread(fit.se_suspect, fit.converged),
    }
    return pd.DataFrame(columns, index=pd.Index(np.array(names, object), dtype=object))

"""Fit a study from nothing: dispersions first, then coefficients and tests."""

from operator import methodcaller
from typing import NamedTuple

import numpy as np

from droprobust._blocks.local import GeneBlocks
from droprobust._model.glm.analysis import analyse
from droprobust._model.glm.block import Genes
from droprobust._model.glm.shrinkage import as_dispersion, running_median, shrink
from droprobust._model.glm.statistics import STATISTICS
from droprobust._model.glm.study import Study
from droprobust._model.interface import Refit


class Dispersions(NamedTuple):
    """Each gene's mean and dispersions, named as in the results; NaN where not estimated."""

    mean: np.ndarray
    dispersion: np.ndarray
    dispersion_mle: np.ndarray
    dispersion_trend: np.ndarray
    ql_dispersion: np.ndarray


def held_fixed(test: str, dispersions: Dispersions, beta: np.ndarray) -> Genes:
    scale = np.sqrt(dispersions.ql_dispersion) if STATISTICS[test].quasi else np.ones(len(beta))
    return Genes(dispersions.dispersion, scale, beta)


def fit_study(
    study: Study, counts: GeneBlocks, columns: np.ndarray, given: np.ndarray | None
) -> tuple[Refit, Dispersions, float]:
    """Return the fit, its dispersions and the null distribution's degrees of freedom.

    Under a quasi-likelihood test, ``given`` dispersions take the place of the trend.
    """
    quasi, (n_rows, n_coefficients) = STATISTICS[study.test].quasi, study.design.shape
    missing = np.full(len(columns), np.nan)
    unfitted = Genes(missing, np.ones(len(columns)), np.zeros((len(columns), 2, n_coefficients)))
    analysis = analyse(study, counts, columns, unfitted, study.row_of_cell)
    beta, mean, own, *_ = analysis.gather(methodcaller("estimate_all"), label="Estimating dispersions")

    df = np.inf
    if given is not None and not quasi:
        dispersions = Dispersions(mean, given, own, missing, missing)
    else:
        trend = running_median(mean, own) if given is None else given
        shrunken, prior_df = shrink(mean, own, trend, n_rows - n_coefficients)
        used = trend if quasi else as_dispersion(mean, trend, shrunken)
        dispersions = Dispersions(mean, used, own, trend, shrunken)
        if quasi:
            df = prior_df + n_rows - n_coefficients
    analysis = analyse(study, counts, columns, held_fixed(study.test, dispersions, beta), study.row_of_cell)
    return analysis.refit(label="Fitting"), dispersions, df

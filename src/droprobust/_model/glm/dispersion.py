"""Each gene's own mean and dispersion."""

from typing import NamedTuple

import numpy as np

from droprobust._model.glm.block import GlmBlock


class GeneEstimates(NamedTuple):
    """What the counts say of each gene before any is compared with another."""

    beta: np.ndarray
    mean: np.ndarray
    dispersion: np.ndarray


def estimate_genes(block: GlmBlock, sizes: np.ndarray, constant: np.ndarray) -> GeneEstimates:
    """Fit at the moment estimate of the dispersion, then maximise over it with the means held.

    ``constant`` holds the coefficients whose linear predictor is 1 in every row.
    """
    counts = block.counts
    average = counts.mean(axis=1)
    variance = (np.einsum("gn,gn->g", counts, counts) - len(sizes) * average**2) / (len(sizes) - 1)
    moment = np.maximum((variance - average / sizes.mean()) / average**2, 0)
    flat = np.log(average / sizes.mean())[:, None, None] * np.stack([constant, constant])
    block.genes = block.genes._replace(dispersion=moment, beta=flat)
    fit = block.refit_all(tested=False)
    beta = np.where(fit.converged[:, None, None], fit.state, flat)

    mean, dispersion = block.maximise_dispersions(beta, np.clip(moment, 0.05, 20))
    return GeneEstimates(beta, mean, dispersion)

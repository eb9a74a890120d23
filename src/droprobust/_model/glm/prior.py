"""What the other genes say of a dispersion. It is held while one gene's own estimate is made anew."""

from dataclasses import dataclass

import numpy as np

from droprobust._model.glm.shrinkage import as_dispersion, fit_prior, posterior
from droprobust._model.significance import Threshold, pvalues_at


@dataclass(frozen=True)
class Prior:
    """The trend and the prior's scale, as curves along the mean."""

    log_means: np.ndarray  # ascending
    trend: np.ndarray | None  # None where each gene was given its own
    scale: np.ndarray
    df: float
    residual_df: int
    n_rows: int
    quasi: bool

    @classmethod
    def of(
        cls,
        mean: np.ndarray,
        own: np.ndarray,
        trend: np.ndarray,
        shape: tuple[int, ...],
        *,
        quasi: bool,
        given: bool,
    ) -> "Prior":
        n_rows, n_coefficients = shape
        scale, df = fit_prior(mean, own, trend, n_rows - n_coefficients)
        order = np.argsort(mean)
        return cls(
            np.log(mean[order]),
            None if given else trend[order],
            scale[order],
            df,
            n_rows - n_coefficients,
            n_rows,
            quasi,
        )

    def _df_left(self, n_rows: np.ndarray) -> np.ndarray:
        # In proportion, since a donor that goes may take its coefficient along.
        return self.residual_df * n_rows / self.n_rows

    def held_fixed(
        self, mean: np.ndarray, own: np.ndarray, given: np.ndarray, n_rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the dispersion to fit at, and the scale of the statistic."""
        at = np.log(mean)
        trend = given if self.trend is None else np.interp(at, self.log_means, self.trend)
        shrunken = posterior(
            mean, own, trend, self._df_left(n_rows), np.interp(at, self.log_means, self.scale), self.df
        )
        return (
            (trend, np.sqrt(shrunken))
            if self.quasi
            else (as_dispersion(mean, trend, shrunken), np.ones(len(mean)))
        )

    def evidence(self, stat: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
        """Return the statistics that have the same p-values on the whole fit's degrees of freedom."""
        if not self.quasi or (n_rows == self.n_rows).all():
            return stat
        pval = pvalues_at(stat, self.df + self._df_left(n_rows))
        same = np.sign(stat) * Threshold(0, self.df + self.residual_df).size_at(pval)
        return np.where(pval > 1e-100, same, stat)

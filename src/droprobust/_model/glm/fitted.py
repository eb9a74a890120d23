"""A fitted GLM, from which analyses for any units are made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from droprobust._blocks.local import GeneBlocks
from droprobust._model.analysis import Analysis
from droprobust._model.glm.analysis import analyse
from droprobust._model.glm.fit import Dispersions, held_fixed
from droprobust._model.glm.prior import Prior
from droprobust._model.glm.statistics import TESTS
from droprobust._model.glm.study import Study


@dataclass(frozen=True)
class FittedGlm:
    """An entry a tested gene."""

    study: Study
    beta: np.ndarray  # in the whitened basis
    dispersions: Dispersions
    given: bool  # whether the dispersions were

    @cached_property
    def prior(self) -> Prior | None:
        """None where dispersions were given, and no gene's own estimate enters its test."""
        quasi, own = TESTS[self.study.test].quasi, self.dispersions
        if self.given and not quasi:
            return None
        return Prior.of(
            own.mean,
            own.dispersion_mle,
            own.dispersion_trend,
            self.study.design.shape,
            quasi=quasi,
            given=self.given,
        )

    def analysis(
        self, counts: GeneBlocks, columns: np.ndarray, unit_of_cell: np.ndarray, *, reestimate: bool = False
    ) -> Analysis:
        genes = held_fixed(self.study.test, self.dispersions, np.stack([self.beta, self.beta], axis=1))
        return analyse(self.study, counts, columns, genes, unit_of_cell, self.prior if reestimate else None)

"""A checked request, ready for its test."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from droprobust._input.counts.scan import Counts
from droprobust._input.data import Source
from droprobust._model.glm.study import Study
from droprobust._model.setup import Setup


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """What a fit read of an AnnData, whatever its test."""

    source: Source
    cells: np.ndarray  # positions in obs
    in_group: np.ndarray  # of each of those
    counts: Counts
    status: np.ndarray  # of every gene; "ok" where it is to be fitted
    params: dict[str, Any]
    labelling: list[str]  # the `obs` columns read as labels of groups and samples
    watched: list[str] = field(default_factory=list)  # the other columns that the fit read
    doubts: list[str] = field(default_factory=list)  # warnings that a user's own fit should raise

    # Only a test with a design has these.
    study: Study | None = None
    dispersion: np.ndarray | None = None
    depth: np.ndarray | None = None
    given_sizes: np.ndarray | None = None
    coefficients: list[str] = field(default_factory=list)
    at: dict[str, Any] = field(default_factory=dict)  # the values of the variables that the effect depends on

    @property
    def setup(self) -> Setup:
        return Setup(
            params=self.params,
            values=self.counts.blocks,
            columns=np.flatnonzero(self.status == "ok"),
            in_group=self.in_group,
            study=self.study,
            dispersion=self.dispersion,
            depth=self.depth,
        )

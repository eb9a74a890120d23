"""The part of a record that is particular to the tests on normalised values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from droprobust._model.glm.fit import Dispersions
from droprobust._model.interface import Refit
from droprobust._model.values.block import ValueTest
from droprobust._model.values.sums import Effect


def value_params(test: ValueTest) -> dict[str, Any]:
    return {"test": test.name, "tie_correct": test.tie_correct, **test.effect._asdict()}


def value_columns(test: str, fit: Refit) -> dict[str, np.ndarray]:
    """Return the table's own columns. Those of the GLM stay, empty, for the programs that read them."""
    empty = dict.fromkeys(Dispersions._fields, np.full(len(fit.stat), np.nan))
    return empty | {"mean": fit.mean_count} | ({} if test == "wilcoxon" else {"df": fit.state[:, 0]})


@dataclass(frozen=True)
class StoredValues:
    """One of scanpy's tests."""

    params: Mapping[str, Any]
    model: Mapping[str, Any]
    reestimates: bool = False

    @property
    def cell_sizes(self) -> np.ndarray:
        return np.ones(len(self.model["cells"]))

    def columns(self, fit: Refit) -> dict[str, np.ndarray]:
        return value_columns(self.params["test"], fit)

    @property
    def test(self) -> ValueTest:
        params = self.params
        effect = Effect(float(params["log_base"]), bool(params["mean_of_logs"]))
        return ValueTest(
            str(params["test"]), bool(params["tie_correct"]), effect, np.asarray(self.model["in_group"])
        )

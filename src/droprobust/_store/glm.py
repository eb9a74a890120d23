"""The part of a record that is particular to the GLM."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from droprobust._input.held_design import HeldDesign
from droprobust._input.request import Prepared
from droprobust._input.sizes import recall_function
from droprobust._model.glm.fit import Dispersions
from droprobust._model.glm.fitted import FittedGlm
from droprobust._model.glm.study import Study
from droprobust._model.interface import Refit

STUDY_ARRAYS = ("design", "pseudocell_design", "contrast", "in_group", "exposure")


def model_fields(prepared: Prepared, beta: np.ndarray) -> dict[str, Any]:
    """``beta`` holds the tested genes' coefficients in the user's units."""
    study = prepared.study
    fields = {
        "coefficient_names": np.array(prepared.coefficients, object),
        "coefficients": beta,
        "given_sizes": prepared.given_sizes,
        **{
            name: getattr(study, name)
            for name in (
                *STUDY_ARRAYS,
                "sample_of_cell",
                "arm_of_row",
                "mean_floor",
                "normed",
                "lowers_pseudocounts",
            )
        },
    }
    return {name: value for name, value in fields.items() if value is not None}


@dataclass(frozen=True)
class StoredGlm:
    """A fitted GLM. Fields that older releases did not write have the defaults that they fitted with."""

    params: Mapping[str, Any]
    model: Mapping[str, Any]
    tested: pd.DataFrame  # the tested genes' rows of the table

    @cached_property
    def study(self) -> Study:
        model, params = self.model, self.params
        function = recall_function(params["size_function"]) if "size_function" in params else None
        return Study(
            **{name: np.asarray(model[name]) for name in STUDY_ARRAYS},
            sample_of_cell=model.get("sample_of_cell"),
            normed=bool(model.get("normed", function is None and "given_sizes" not in model)),
            size_function=function,
            pseudocount=float(params["pseudocount"]),
            test=str(params["test"]),
            lfc_null=float(params["lfc_null"]),
            arm_of_row=model.get("arm_of_row"),
            mean_floor=model.get("mean_floor"),
            lowers_pseudocounts=bool(model.get("lowers_pseudocounts", False)),
        )

    @cached_property
    def dispersions(self) -> Dispersions:
        return Dispersions(*(self.tested[name].to_numpy() for name in Dispersions._fields))

    @property
    def cell_sizes(self) -> np.ndarray:
        return self.study.cell_sizes

    @property
    def reestimates(self) -> bool:
        """Whether a fresh fit of fewer cells would differ from a refit. PyDESeq2's estimates stay theirs."""
        return self.params.get("adopted_from") != "pydeseq2"

    def columns(self, _fit: Refit) -> dict[str, np.ndarray]:
        """Return the table's columns that only this kind of test has, for a refit."""
        return self.dispersions._asdict()

    @cached_property
    def test(self) -> FittedGlm:
        beta = np.linalg.solve(self.study.basis.to_user, self.model["coefficients"].T).T
        return FittedGlm(self.study, beta, self.dispersions, self.params["dispersion"] == "given")

    def arguments_again(
        self, cells: np.ndarray, keep: np.ndarray, n_obs: int, table: pd.DataFrame
    ) -> dict[str, Any]:
        """Return the arguments of the model, for a new fit of the fitted ``cells`` that ``keep`` marks."""
        params, study, names = self.params, self.study, list(self.model["coefficient_names"])
        size_factors: Any = study.size_function or params["size_factors"]
        if "given_sizes" in self.model:
            size_factors = np.ones(n_obs)
            size_factors[cells] = self.model["given_sizes"]
        arguments = {
            **{name: params[name] for name in ("pseudocount", "lfc_null", "allow_fractional", "bulk")},
            **{name: params.get(name) for name in ("pseudobulk", "covariates")},
            "size_factors": size_factors,
            "dispersion": table["dispersion"].fillna(0).to_numpy()
            if params["dispersion"] == "given"
            else None,
        }
        if "design" in params:
            design = HeldDesign(
                study.design, study.pseudocell_design, study.contrast, names, study.arm_of_row
            )
            arguments["held"] = design, study.row_of_cell[keep]
        elif params["contrast"] == "given":
            arguments["contrast"] = {
                name: weight for name, weight in zip(names, study.contrast, strict=True) if weight
            }
        return arguments

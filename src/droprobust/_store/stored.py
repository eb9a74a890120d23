"""The record of a fit in ``uns``: written whole, checked on reading, and reopened for refits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._dropping.outcomes import Goals, Thresholds, list_goals
from droprobust._input.arguments import Request
from droprobust._input.columns import annotations, column, positions
from droprobust._input.counts import count_matrix, is_numeric_matrix, scan_counts
from droprobust._input.request import Prepared
from droprobust._input.sizes import recall_function
from droprobust._input.units import Units, units_of
from droprobust._messages import examples, warn
from droprobust._model.analysis import Analysis
from droprobust._model.glm.analysis import analyse
from droprobust._model.glm.fit import Dispersions, held_fixed
from droprobust._model.glm.statistics import TESTS
from droprobust._model.glm.study import Study
from droprobust._model.significance import Threshold
from droprobust._store.de_table import rank_genes_groups
from droprobust._store.fingerprint import changed_column, digest_names, take_fingerprint
from droprobust._store.slots import Slot, as_keys, is_storable, later_slots

FORMAT_VERSION = 1
STUDY_ARRAYS = ("design", "pseudocell_design", "contrast", "in_group", "exposure")


def _is_record(value: object) -> bool:
    return isinstance(value, Mapping) and "format_version" in value and "fingerprint" in value


def _is_our_ranking(value: object) -> bool:
    params = value.get("params") if isinstance(value, Mapping) else None
    return isinstance(params, Mapping) and params.get("method") in TESTS


def _in_memory(value: Any) -> Any:
    """Load a record, whose arrays and tables ``read_lazy`` leaves on disk."""
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if isinstance(value, Mapping):
        return {name: _in_memory(item) for name, item in value.items()}
    return np.asarray(value.compute(scheduler="synchronous")) if hasattr(value, "dask") else value


def stored_keys(adata: AnnData) -> list[str]:
    return [key for key, value in adata.uns.items() if _is_record(value)]


def check_new_key(adata: AnnData, key: object) -> None:
    if not isinstance(key, str) or not is_storable(key):
        raise ValueError(
            "`key_added` must be text that a file can use as a name: no slashes, and no leading '.' or "
            f"'__'; not {key!r}."
        )
    for name, is_ours in (key, _is_record), (f"{key}_rank_genes_groups", _is_our_ranking):
        if name in adata.uns and not is_ours(adata.uns[name]):
            raise ValueError(
                f"`uns[{name!r}]` holds something other than a droprobust fit. Choose another `key_added`."
            )


def plain(params: Mapping[str, Any]) -> dict[str, Any]:
    """Turn stored parameters into Python's own types."""
    return {name: np.asarray(value).tolist() for name, value in params.items()}


def fit_writes(
    adata: AnnData, key: str, prepared: Prepared, table: pd.DataFrame, beta: np.ndarray, df: float
) -> dict[Slot, Any]:
    """Lay out a new fit. ``beta`` holds the tested genes' coefficients in the user's units."""
    coefficients = np.full((adata.n_vars, beta.shape[1]), np.nan)
    coefficients[(table["status"] == "ok").to_numpy()] = beta
    columns = as_keys(prepared.coefficients, adata.var_names.name)
    return {
        **dict.fromkeys(later_slots(key)),
        ("uns", key): _new_record(adata, prepared, table, beta, df),
        ("uns", f"{key}_rank_genes_groups"): rank_genes_groups(table, prepared.params),
        ("varm", f"{key}_coef"): pd.DataFrame(coefficients, adata.var_names.copy(), columns),
    }


def _new_record(
    adata: AnnData, prepared: Prepared, table: pd.DataFrame, beta: np.ndarray, df: float
) -> dict[str, Any]:
    study = prepared.study
    optional = {"sample_of_cell": study.sample_of_cell, "given_sizes": prepared.given_sizes}
    model = {
        "cells": prepared.cells,
        "coefficient_names": np.array(prepared.coefficients, object),
        "coefficients": beta,
        "df": df,
        **{name: getattr(study, name) for name in STUDY_ARRAYS},
        **{name: values for name, values in optional.items() if values is not None},
    }
    return {
        "format_version": FORMAT_VERSION,
        "params": prepared.params,
        "fingerprint": take_fingerprint(adata, prepared.counts.digest, prepared.labelling, prepared.watched),
        "model": model,
        "de": table,
    }


@dataclass(frozen=True)
class Stored:
    """One key's results in an AnnData, which may have changed since."""

    adata: AnnData
    key: str
    record: Mapping[str, Any]

    @classmethod
    def read(cls, adata: AnnData, key: str) -> "Stored":
        if not isinstance(adata, AnnData):
            raise TypeError(
                f"Expected an AnnData, not a {type(adata).__name__}. Without `copy=True`, `dr.tl` functions "
                "return None."
            )
        if not _is_record(adata.uns.get(key)):
            others = f" There are fits under {examples(stored_keys(adata))}." if stored_keys(adata) else ""
            raise ValueError(f"There is no fit under the key {key!r}. Run `dr.tl.de_fit` first.{others}")
        version = adata.uns[key]["format_version"]
        if version != FORMAT_VERSION:
            raise ValueError(
                f"`uns[{key!r}]` has format_version {version}, and this release reads {FORMAT_VERSION}. "
                "Upgrade droprobust, or run `dr.tl.de_fit` again."
            )
        return cls(adata, key, _in_memory(adata.uns[key]))

    @property
    def params(self) -> Mapping[str, Any]:
        return self.record["params"]

    @property
    def de(self) -> pd.DataFrame:
        return self.record["de"]

    @property
    def cells(self) -> np.ndarray:
        """The positions in ``obs`` of the cells that were fitted."""
        return self.record["model"]["cells"]

    @property
    def n_rows(self) -> int:
        return len(self.record["model"]["in_group"])

    @property
    def cell_in_group(self) -> np.ndarray:
        model = self.record["model"]
        return model["in_group"][model.get("sample_of_cell", slice(None))]

    @cached_property
    def tested(self) -> np.ndarray:
        """The positions in ``var`` of the genes that were tested."""
        return np.flatnonzero(self.de["status"] == "ok")

    @property
    def threshold(self) -> Threshold:
        return Threshold(float(self.params["fdr"]), float(self.record["model"]["df"]))

    @property
    def cutoff(self) -> float:
        """The size of statistic that was just significant."""
        return float(self.threshold.cutoff(int(self.de["significant"].sum()), len(self.tested)))

    @cached_property
    def dispersions(self) -> Dispersions:
        return Dispersions(*(self.de[name].to_numpy()[self.tested] for name in Dispersions._fields))

    def among_tested(self, genes: Any) -> np.ndarray:
        """Find genes, by default all, as positions among the tested, in the order asked."""
        if genes is None:
            return np.arange(len(self.tested))
        found = positions(self.de.index, genes, "var")
        untested = self.de["status"].iloc[np.setdiff1d(found, self.tested)]
        if len(untested):
            raise ValueError(
                f"{examples(untested.index)}: not tested (status {untested.iloc[0]!r}). Choose genes whose "
                "status in `dr.get.de_df` is 'ok', or fit again with another `min_cells` or `mask_var`."
            )
        if not len(found):
            raise ValueError("`genes` is empty. Name at least one gene, or pass None for all.")
        return np.searchsorted(self.tested, found)

    def goals(self, outcomes: Sequence[str], genes: np.ndarray, lfc_threshold: float) -> Goals:
        log2fc, significant = (self.de[name].to_numpy()[self.tested] for name in ("log2fc", "significant"))
        thresholds = Thresholds(float(lfc_threshold), self.cutoff, float(self.params["lfc_null"]))
        return list_goals(outcomes, genes, log2fc, significant, thresholds)

    def units(self, drop_by: str | None) -> Units:
        if drop_by is None:
            return Units()
        self.require_same_cells()
        values = column(annotations(self.adata, "obs"), drop_by).iloc[self.cells]
        return units_of(values, drop_by, self.cell_in_group, self.params["groupby"])

    def name_cells(self, fitted: np.ndarray, *, as_positions: bool) -> pd.Index:
        """Name cells that are given as positions among the fitted."""
        self.require_same_cells()
        found, names = self.cells[fitted], self.adata.obs_names
        if as_positions:
            return pd.Index(found)
        if not names.is_unique and names.duplicated(keep=False)[found].any():
            warn(
                "Some of these cell names are ambiguous, as other cells share them. Pass `as_positions=True`."
            )
        return names[found]

    def require_same_cells(self) -> None:
        self._require(
            digest_names(self.adata.obs_names) == self.record["fingerprint"]["cells"], "The cells have"
        )

    def require_unchanged(self) -> None:
        """Check all but the counts, which only a pass over them can."""
        fingerprint = self.record["fingerprint"]
        self.require_same_cells()
        self._require(digest_names(self.adata.var_names) == fingerprint["genes"], "The genes have")
        changed = changed_column(self.adata, fingerprint)
        self._require(changed is None, f"`obs[{changed!r}]` has")

    def _require(self, unchanged: bool, what: str) -> None:
        if not unchanged:
            raise ValueError(
                f"{what} changed since the fit under the key {self.key!r}, and this step needs the input as "
                "it was. Use the AnnData that was fitted, or run `dr.tl.de_fit` again."
            )

    @cached_property
    def study(self) -> Study:
        model, params = self.record["model"], self.params
        function = recall_function(params["size_function"]) if "size_function" in params else None
        return Study(
            **{name: np.asarray(model[name]) for name in STUDY_ARRAYS},
            sample_of_cell=model.get("sample_of_cell"),
            normed=function is None and "given_sizes" not in model,
            size_function=function,
            pseudocount=float(params["pseudocount"]),
            test=str(params["test"]),
            lfc_null=float(params["lfc_null"]),
        )

    def reopen(self, unit_of_cell: np.ndarray | None = None, genes: np.ndarray | None = None) -> Analysis:
        """Check that the input is as it was, and make it ready for refits; units are cells by default.

        With ``genes``, positions among the tested, only those may be visited, and the others are not held.
        """
        self.require_unchanged()
        study, layer = self.study, self.params.get("layer")
        self._require(layer is None or layer in self.adata.layers, f"The counts in layer {layer!r} have")
        matrix = count_matrix(self.adata, layer)
        self._require(is_numeric_matrix(matrix), "The counts have")
        kept = None if genes is None else np.isin(np.arange(len(self.de)), self.tested[genes])
        counts = scan_counts(matrix, self.cells, kept)
        self._require(counts.digest == self.record["fingerprint"]["counts"], "The counts have")
        beta = np.linalg.solve(study.basis.to_user, self.record["model"]["coefficients"].T).T
        held = held_fixed(study.test, self.dispersions, np.stack([beta, beta], axis=1))
        units = np.arange(study.n_cells) if unit_of_cell is None else unit_of_cell
        return analyse(study, counts.blocks, self.tested, held, units)

    def request_again(self, keep: np.ndarray) -> Request:
        """Return the arguments that fit the same genes anew, on the fitted cells that ``keep`` marks."""
        params, model, adata = self.params, self.record["model"], self.adata
        size_factors: Any = "normed_sum"
        if "size_function" in params:
            size_factors = recall_function(params["size_function"])
        elif "given_sizes" in model:
            size_factors = np.ones(adata.n_obs)
            size_factors[self.cells] = model["given_sizes"]
        weights = {
            name: weight
            for name, weight in zip(model["coefficient_names"], model["contrast"], strict=True)
            if weight
        }
        required = ("groupby", "group", "pseudocount", "test", "fdr", "lfc_null", "allow_fractional", "bulk")
        optional = ("design", "pseudobulk", "layer", "covariates")
        same: dict[str, Any] = {name: params[name] for name in required} | {
            name: params.get(name) for name in optional
        }
        return Request(
            **same,
            reference=None if params["against_rest"] else params["reference"],
            contrast=weights if params["contrast"] == "given" else None,
            mask_obs=np.isin(np.arange(adata.n_obs), self.cells[keep]),
            mask_var=(self.de["status"] == "ok").to_numpy(),
            min_cells=0,
            size_factors=size_factors,
            dispersion=self.de["dispersion"].to_numpy() if params["dispersion"] == "given" else None,
        )

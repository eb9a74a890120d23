"""The record of a fit in ``uns``: written whole, checked on reading, and reopened for refits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._dropping.outcomes import Goals, Thresholds, list_goals
from droprobust._io.columns import positions
from droprobust._io.counts import count_matrix, is_numeric_matrix, scan_counts
from droprobust._io.fingerprint import changed_column, digest_names
from droprobust._io.request import Prepared
from droprobust._io.sizes import recall_function
from droprobust._io.slots import is_storable
from droprobust._messages import examples
from droprobust._model.analysis import Analysis
from droprobust._model.fit import Dispersions, held_fixed
from droprobust._model.significance import Threshold
from droprobust._model.statistics import TESTS
from droprobust._model.study import Study

FORMAT_VERSION = 1
STEPS = {"robustness": "dr.tl.drop_robustness", "gsea": "dr.tl.gsea_robustness"}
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


def new_record(prepared: Prepared, table: pd.DataFrame, beta: np.ndarray, df: float) -> dict[str, Any]:
    """Assemble a fit's record. ``beta`` holds the tested genes' coefficients in the user's units."""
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
        "fingerprint": prepared.fingerprint,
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

    def _entries(self, step: str) -> dict[str | None, Mapping[str, Any]]:
        return {entry["params"].get("drop_by"): entry for entry in self.record.get(step, {}).values()}

    def find(self, step: str, drop_by: str | None) -> Mapping[str, Any] | None:
        """Return what a later step stored for these units, if it ran."""
        return self._entries(step).get(drop_by)

    def results(self, step: str, drop_by: str | None) -> Mapping[str, Any]:
        if (entry := self.find(step, drop_by)) is not None:
            return entry
        others = ", ".join(f"`drop_by={other!r}`" for other in self._entries(step))
        arguments = "adata, gene_sets" if step == "gsea" else "adata"
        arguments += "" if drop_by is None else f", drop_by={drop_by!r}"
        raise ValueError(
            f"Run `{STEPS[step]}({arguments})` first: the key "
            f"{self.key!r} has no such results." + (f" It has them for {others}." if others else "")
        )

    def with_results(self, step: str, entry: Mapping[str, Any]) -> dict[str, Any]:
        """Return a new record, in which ``entry`` replaces the step's results for the same units."""
        entries = self._entries(step) | {entry["params"].get("drop_by"): entry}
        # Numbered, since a column's name may not be a valid key.
        return {**self.record, step: {str(slot): value for slot, value in enumerate(entries.values())}}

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

    def reopen(self, unit_of_cell: np.ndarray | None = None) -> Analysis:
        """Check that the input is as it was, and make it ready for refits; units are cells by default."""
        self.require_unchanged()
        study, layer = self.study, self.params.get("layer")
        self._require(layer is None or layer in self.adata.layers, f"The counts in layer {layer!r} have")
        matrix = count_matrix(self.adata, layer)
        self._require(is_numeric_matrix(matrix), "The counts have")
        counts = scan_counts(matrix, self.cells)
        self._require(counts.digest == self.record["fingerprint"]["counts"], "The counts have")
        beta = np.linalg.solve(study.basis.to_user, self.record["model"]["coefficients"].T).T
        genes = held_fixed(study.test, self.dispersions, np.stack([beta, beta], axis=1))
        units = np.arange(study.n_cells) if unit_of_cell is None else unit_of_cell
        return Analysis(study, counts.blocks, self.tested, genes, units)

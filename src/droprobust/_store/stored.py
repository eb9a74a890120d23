"""The record of a fit in ``uns``: checked on reading, and reopened for refits."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._dropping.outcomes import Calls
from droprobust._input.arguments import Request
from droprobust._input.columns import annotations, column, positions
from droprobust._input.counts import Counts, is_numeric_matrix, scan_counts
from droprobust._input.source import Source
from droprobust._input.units import Units, require_droppable, units_of
from droprobust._messages import examples, warn
from droprobust._model.analysis import Analysis
from droprobust._model.interface import Refit
from droprobust._model.significance import Threshold, normal_scores
from droprobust._model.values.block import VALUE_TESTS
from droprobust._store.audits import StoredAudit
from droprobust._store.de_table import de_table, held_rows, threshold_of
from droprobust._store.fingerprint import changed_column, digest_names
from droprobust._store.glm import StoredGlm
from droprobust._store.record import FORMAT_VERSION, is_ours, is_whole
from droprobust._store.slots import Slot
from droprobust._store.values import StoredValues

# After a key, this selects the audits that `diagnose` ran. No key can hold a slash.
OF_DIAGNOSIS = "/diagnosis"
DIAGNOSIS_FIELDS = {"params", "robustness", "genes", "baselines"}


def in_memory(value: Any) -> Any:
    """Load a record, whose arrays and tables ``read_lazy`` leaves on disk."""
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if isinstance(value, Mapping):
        return {name: in_memory(item) for name, item in value.items()}
    return np.asarray(value.compute(scheduler="synchronous")) if hasattr(value, "dask") else value


def stored_keys(adata: AnnData) -> list[str]:
    return [key for key, value in adata.uns.items() if is_whole(value)]


def plain(params: Mapping[str, Any]) -> dict[str, Any]:
    """Turn stored parameters into Python's own types."""
    return {name: np.asarray(value).tolist() for name, value in params.items()}


@dataclass(frozen=True)
class Stored:
    """One key's results in an AnnData, which may have changed since."""

    adata: AnnData
    key: str
    record: Mapping[str, Any]
    of_diagnosis: bool = False  # the diagnosis's own audits stand in for the user's

    @classmethod
    def read(cls, adata: AnnData, key: str) -> "Stored":
        if not isinstance(adata, AnnData):
            raise TypeError(
                f"Expected an AnnData, not a {type(adata).__name__}. Without `copy=True`, `dr.tl` functions "
                "return None."
            )
        if isinstance(key, str) and key.endswith(OF_DIAGNOSIS):
            return cls.read(adata, key.removesuffix(OF_DIAGNOSIS)).with_audits_of_diagnosis()
        if (audit := StoredAudit.find(adata, key)) is not None and key not in audit.keys:
            if len(audit.keys) == 1:
                return cls.read(adata, audit.keys[0])
            raise ValueError(
                f"The audit {key!r} has {len(audit.keys):,} comparisons, and this takes one. Pass its `key`, "
                f"such as {examples(audit.keys, 3)}; `dr.get.comparisons_df` lists them."
            )
        if not is_ours(adata.uns.get(key)):
            others = f" There are fits under {examples(stored_keys(adata))}." if stored_keys(adata) else ""
            raise ValueError(f"There is no fit under the key {key!r}. Run `dr.tl.de_fit` first.{others}")
        version = adata.uns[key]["format_version"]
        if version != FORMAT_VERSION:
            raise ValueError(
                f"`uns[{key!r}]` has format_version {version}, and this release reads {FORMAT_VERSION}. "
                "Upgrade droprobust, or run `dr.tl.de_fit` again."
            )
        if not is_whole(adata.uns[key]):
            raise ValueError(
                f"`uns[{key!r}]` holds only part of a fit, as `anndata.concat` leaves when it merges `uns`. "
                "Results do not carry over to joined data: run `dr.tl.de_fit` again."
            )
        return cls(adata, key, in_memory(adata.uns[key]))

    @property
    def is_diagnosed(self) -> bool:
        return set(self.record.get("diagnosis", ())) >= DIAGNOSIS_FIELDS

    @property
    def diagnosis(self) -> Mapping[str, Any]:
        if not self.is_diagnosed:
            raise ValueError(f"Run `dr.tl.diagnose(adata)` first: the key {self.key!r} has no verdicts.")
        return self.record["diagnosis"]

    def with_audits_of_diagnosis(self) -> "Stored":
        return Stored(self.adata, self.key, {**self.record, "robustness": self.diagnosis["robustness"]}, True)

    def with_part(self, step: str, contents: Mapping[str, Any]) -> dict[Slot, Any]:
        if self.of_diagnosis:
            raise ValueError(f"A diagnosis's audits can only be read. Pass `key={self.key!r}`.")
        return {("uns", self.key): {**self.record, step: contents}}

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
    def source(self) -> Source:
        return Source(self.adata, self.params.get("layer"), bool(self.params.get("use_raw", False)))

    @property
    def settings(self) -> dict[str, Any]:
        settings = plain(self.params)
        if "at" in settings:
            settings["at"] = json.loads(settings["at"])
        return settings

    @property
    def n_rows(self) -> int:
        return len(self.record["model"]["in_group"])

    @property
    def noun(self) -> str:
        """What a row of the AnnData is."""
        return (
            "sample"
            if self.n_rows == len(self.cells) and "sample_of_cell" in self.record["model"]
            else "cell"
        )

    @property
    def cell_in_group(self) -> np.ndarray:
        model = self.record["model"]
        return model["in_group"][model.get("sample_of_cell", slice(None))]

    @property
    def cell_labels(self) -> np.ndarray:
        """Each fitted cell's side. PyDESeq2's design may also hold levels that are not compared."""
        model = self.record["model"]
        labels = np.where(self.cell_in_group, self.params["group"], self.params["reference"]).astype(object)
        if self.params.get("adopted_from") == "pydeseq2" and "arm_of_row" in model:
            labels[model["arm_of_row"][model["sample_of_cell"]] < 0] = "other"
        return labels

    @cached_property
    def tested(self) -> np.ndarray:
        """The positions in ``var`` of the genes that were tested."""
        return np.flatnonzero(self.de["status"] == "ok")

    @cached_property
    def threshold(self) -> Threshold:
        return threshold_of(self.params, self.record["model"]["df"], held_rows(self.de))

    @cached_property
    def evidence(self) -> np.ndarray:
        """The tested genes' statistics, on the scale of the cutoff."""
        stat = self.de["stat"].to_numpy()[self.tested]
        return normal_scores(stat, self.de["df"].to_numpy()[self.tested]) if "df" in self.de else stat

    def table_of(self, fit: Refit) -> pd.DataFrame:
        """Tabulate a refit of all tested genes, with the adjustment redone."""
        status = np.array(self.de["status"], object)
        return de_table(self.de.index, status, fit, self.fit.columns(fit), self.threshold, held_rows(self.de))

    @cached_property
    def calls(self) -> Calls:
        log2fc, mean = (self.de[name].to_numpy()[self.tested] for name in ("log2fc", "mean_count"))
        return Calls(log2fc, self.evidence, mean, self.threshold, float(self.params["lfc_null"]))

    @property
    def cutoff(self) -> float:
        """The size of statistic that was just significant."""
        return self.calls.cutoff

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

    @cached_property
    def obs(self) -> pd.DataFrame:
        """The fitted cells' annotation."""
        self.require_same_cells()
        return annotations(self.adata, "obs").iloc[self.cells]

    def units(self, drop_by: str | None) -> Units:
        units = Units() if drop_by is None else units_of(column(self.obs, drop_by), drop_by)
        require_droppable(units, self.cell_in_group, self.params["groupby"])
        return units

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
        self._require(self.adata.raw is not None or not self.source.use_raw, "`adata.raw` has")
        self._require(digest_names(self.source.var_names) == fingerprint["genes"], "The genes have")
        changed = changed_column(self.adata, fingerprint)
        self._require(changed is None, f"`obs[{changed!r}]` has")

    def _require(self, unchanged: bool, what: str) -> None:
        if not unchanged:
            raise ValueError(
                f"{what} changed since the fit under the key {self.key!r}, and this step needs the input as "
                "it was. Use the AnnData that was fitted, or run `dr.tl.de_fit` again."
            )

    @cached_property
    def fit(self) -> StoredGlm | StoredValues:
        """What is particular to the test."""
        if self.params["test"] in VALUE_TESTS:
            return StoredValues(self.params, self.record["model"])
        return StoredGlm(self.params, self.record["model"], self.de.iloc[self.tested])

    def counts(self, genes: np.ndarray | None = None) -> Counts:
        """Check that the input is as it was, and read it: all of it, or ``genes`` among the tested."""
        self.require_unchanged()
        matrix, layer = self.source.matrix, self.source.layer
        what = (
            "The counts have"
            if layer is None or matrix is not None
            else f"The counts in layer {layer!r} have"
        )
        self._require(is_numeric_matrix(matrix), what)
        kept = None if genes is None else np.isin(np.arange(len(self.de)), self.tested[genes])
        counts = scan_counts(matrix, self.cells, kept)
        self._require(counts.digest == self.record["fingerprint"]["counts"], what)
        return counts

    def reopen(
        self,
        unit_of_cell: np.ndarray | None = None,
        genes: np.ndarray | None = None,
        *,
        reestimate: bool = False,
    ) -> Analysis:
        """Make the fit ready for refits, by default of cells. With ``genes``, only those may be visited."""
        units = np.arange(len(self.cells)) if unit_of_cell is None else unit_of_cell
        return self.fit.test.analysis(self.counts(genes).blocks, self.tested, units, reestimate=reestimate)

    def request_again(self, keep: np.ndarray) -> Request:
        """Return the arguments that fit anew, on the fitted cells that ``keep`` marks."""
        params, n_obs = self.params, self.adata.n_obs
        assert isinstance(self.fit, StoredGlm)
        return Request(
            **{name: params[name] for name in ("groupby", "group", "test", "fdr")},
            **self.source.arguments,
            **self.fit.arguments_again(self.cells, keep, n_obs, self.de),
            reference=None if params["against_rest"] else params["reference"],
            mask_obs=np.isin(np.arange(n_obs), self.cells[keep]),
            mask_var=(self.de["status"] != "masked").to_numpy(),
            min_cells=0,
        )

"""Write a stored example that every later release must open, and what its tables should hold.

Run it once for each release, with that release and the oldest supported anndata installed:

    python scripts/write_stored_example.py COMMIT

Never rewrite the files of a release.
"""

import gzip
import json
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import decoupler as dc
import numpy as np
import scanpy as sc
from anndata import AnnData
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats

import droprobust as dr

DATA = Path(__file__).resolve().parents[1] / "tests" / "data"
ROWS_KEPT = 6
Call = tuple[str, dict[str, Any]]


def analysed() -> AnnData:
    """Hold a diagnosis, an audit of several comparisons, and adopted results of scanpy and PyDESeq2."""
    adata, rng = dr.datasets.simulate(600, 120), np.random.default_rng(0)
    counts = adata.X.toarray()
    counts[((adata.obs["donor"] == "donor3") & (adata.obs["condition"] == "treated")).to_numpy(), :2] += 6
    adata.X = type(adata.X)(counts)
    adata.obs["type"] = np.where(np.arange(600) < 5, "rare", np.where(np.arange(600) % 2, "B", "T"))
    adata.layers["logs"] = sc.pp.normalize_total(adata, target_sum=100, inplace=False)["X"].log1p()
    sets = {
        f"set/{size}": rng.choice(adata.var_names, size, replace=False).tolist() for size in range(15, 30)
    }
    sets["up"] = adata.var["true_log2fc"].nlargest(15).index.tolist()

    dr.tl.de_fit(adata, "condition", test="ql_f", fdr=0.1, key_added="cells")
    dr.tl.diagnose(adata, donor="donor", key="cells")
    dr.tl.drop_robustness(adata, outcomes="erase_significance", reestimate=True, key="cells")
    dr.tl.audit(adata, "condition", by="type", donor="donor", gene_sets=sets, fdr=0.1, key_added="types")

    sc.tl.rank_genes_groups(adata, "condition", method="wilcoxon", layer="logs", tie_correct=True)
    dr.tl.from_scanpy(adata, "treated", key_added="scanpy")
    dr.tl.diagnose(adata, key="scanpy")

    sums = dc.pp.pseudobulk(adata, sample_col="donor", groups_col="condition")
    dds = DeseqDataSet(adata=sums, design="~ condition", fit_type="mean", quiet=True, n_cpus=1)
    dds.deseq2()
    stats = DeseqStats(dds, ["condition", "treated", "control"], quiet=True, n_cpus=1)
    stats.summary()
    dr.tl.from_pydeseq2(adata, stats, pseudobulk="donor", key_added="pydeseq2")
    dr.tl.diagnose(adata, donor="donor", key="pydeseq2")
    return adata


def calls(adata: AnnData) -> list[Call]:
    """List calls of every ``get`` function that reads stored results."""
    of_audits = "comparisons_df", "verdict_df", "suspect_cells", "baseline_df"
    found: list[Call] = [(name, {"key": "types"}) for name in of_audits]
    found += [(name, {"key": "types_T"}) for name in ("gsea_df", "gsea_sets_df")]
    found += [("gsea_ranks", {"direction": "up", "k": 1, "key": "types_T"})]
    found += [(name, {"key": "cells"}) for name in ("robustness_df", "summary")]
    for key in "cells", "types_T", "scanpy", "pydeseq2":
        found += [(name, {"key": key}) for name in (*of_audits, "de_df", "twin_df", "settings")]
        genes = dr.get.verdict_df(adata, key=key).query("n_erase < inf")
        chosen = {*genes.drop_duplicates("verdict")["gene"], *genes.nlargest(1, "n_erase")["gene"]}
        found += [("verdict_cells", {"gene": gene, "key": key}) for gene in sorted(chosen)]
    return found


def expectation(adata: AnnData, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    result, record = getattr(dr.get, name)(adata, **arguments), {"function": name, "arguments": arguments}
    if isinstance(result, dict):
        return {**record, "settings": result}
    if result.ndim == 1:
        return {**record, "length": len(result), "cells": result.tolist()}
    rows = np.unique(np.linspace(0, len(result) - 1, min(ROWS_KEPT, len(result))).astype(int)).tolist()
    # A reason is worded when it is read.
    values = result.reset_index().iloc[rows].drop(columns="reason", errors="ignore")
    return {**record, "length": len(result), "rows": rows, "values": values.to_dict("list")}


def main(commit: str) -> None:
    with warnings.catch_warnings(action="ignore"):
        adata = analysed()
    expected, stem = [expectation(adata, *call) for call in calls(adata)], DATA / f"release_{commit}"
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "example.h5ad"
        adata.write_h5ad(path)
        # Most of the file is HDF5's own headers, which its compression leaves alone.
        stem.with_suffix(".h5ad.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    stem.with_suffix(".json").write_text("[\n" + ",\n".join(map(json.dumps, expected)) + "\n]\n")
    print(f"Wrote {stem}.h5ad.gz and .json")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Write the stored example that every later release must open, and what its tables should hold.

Run it once for each format version, with the oldest supported anndata. Never rewrite a released version.
"""

import gzip
import json
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

import droprobust as dr
from droprobust._store.record import FORMAT_VERSION

STEM = Path(__file__).resolve().parents[1] / "tests" / "data" / f"format_{FORMAT_VERSION}"
FITS: dict[str, dict[str, Any]] = {"cells": {}, "samples": {"pseudobulk": "sample", "covariates": ["donor"]}}
# Between them, the two keys hold gene-set results for cells and for donors.
GENE_SETS_BY = {"cells": None, "samples": "donor"}
ROWS_KEPT = 4


def analysed() -> AnnData:
    adata = dr.datasets.simulate(300, 40)
    rng = np.random.default_rng(0)
    sets = {f"set/{size}": rng.choice(adata.var_names, size, replace=False).tolist() for size in range(8, 16)}
    for key, options in FITS.items():
        dr.tl.de_fit(adata, "condition", fdr=0.2, key_added=key, **options)
        dr.tl.influence(adata, genes=["gene0", "gene1"], key=key)
        for drop_by in None, "donor":
            dr.tl.drop_robustness(
                adata, outcomes=["flip_sign", "flip_significance"], drop_by=drop_by, key=key
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Direction")  # random sets rank by noise
            dr.tl.gsea_robustness(
                adata, sets, directions="up", k=2, n_top=2, min_size=3, drop_by=GENE_SETS_BY[key], key=key
            )
    return adata


def calls(adata: AnnData, key: str) -> list[tuple[str, dict[str, Any]]]:
    """List calls of every ``get`` function that reads stored results."""
    found: list[tuple[str, dict[str, Any]]] = [("de_df", {}), ("donor_df", {"drop_by": "donor"})]
    for drop_by in None, "donor":
        flips = dr.get.robustness_df(adata, drop_by=drop_by, key=key).query("n_verified <= 16")
        largest = flips.nlargest(1, "n_verified").iloc[0]
        found += [(name, {"drop_by": drop_by}) for name in ("robustness_df", "summary")]
        found.append(("cells_to_drop", {**largest[["gene", "outcome"]], "drop_by": drop_by}))
    by = {"drop_by": GENE_SETS_BY[key]}
    weakest = dr.get.gsea_sets_df(adata, key=key, **by).nsmallest(1, "n_verified")["gene_set"].iloc[0]
    found += [(name, by) for name in ("gsea_df", "gsea_sets_df")]
    found += [(name, {"direction": "up", "k": 2, **by}) for name in ("gsea_ranks", "gsea_cells")]
    found.append(("gsea_set_cells", {"direction": "up", "gene_set": weakest, **by}))
    return [(name, {**arguments, "key": key}) for name, arguments in found]


def expectation(adata: AnnData, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    result = getattr(dr.get, name)(adata, **arguments)
    record = {"function": name, "arguments": arguments, "length": len(result)}
    if result.ndim == 1:
        return {**record, "cells": result.tolist()}
    rows = np.unique(np.linspace(0, len(result) - 1, ROWS_KEPT).astype(int)).tolist()
    return {**record, "rows": rows, "values": result.reset_index().iloc[rows].to_dict("list")}


def main() -> None:
    adata = analysed()
    expected = [expectation(adata, *call) for key in FITS for call in calls(adata, key)]
    STEM.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "example.h5ad"
        adata.write_h5ad(path)
        # Most of the file is HDF5's own headers, which its compression leaves alone.
        STEM.with_suffix(".h5ad.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    STEM.with_suffix(".json").write_text("[\n" + ",\n".join(map(json.dumps, expected)) + "\n]\n")
    print(f"Wrote {STEM}.h5ad.gz and .json")


if __name__ == "__main__":
    main()

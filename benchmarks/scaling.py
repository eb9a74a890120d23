"""Measure how time and memory grow: with cells, genes and coefficients, and on an atlas read from disk."""

import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import data_parser, hardware, load, measure, show
from scipy import sparse

import droprobust as dr

HERE = Path(__file__).parent
STAGES = {"atlas": ["erase 2%"], "million": ["erase 2%"], "sets": ["ora"]}


def repeated(adata: ad.AnnData, axis: int, times: int) -> ad.AnnData:
    """Repeat the cells, or the genes."""
    return ad.concat(
        [adata] * times, axis=axis, keys=list(map(str, range(times))), index_unique="-", merge="first"
    )


def main() -> None:
    parser = data_parser(__doc__)
    names = ["base", "cells", "genes", "paired", "continuous", "atlas", "million", "sets"]
    parser.add_argument("--cases", nargs="+", default=names, choices=names)
    parser.add_argument("--donor", default="donor", help="the obs column that pairs the groups")
    arguments = parser.parse_args()
    adata = load(arguments)
    # Only tested genes, so that repeating cells does not add any.
    adata = adata[:, sparse.csr_matrix(adata.X).getnnz(axis=0) >= 10].copy()

    adata.obs["noise"] = np.random.default_rng(0).normal(size=adata.n_obs)

    def simulation(n_cells: int, n_genes: int) -> ad.AnnData:
        simulated = dr.datasets.simulate(n_cells, n_genes)
        simulated.obs["total"] = simulated.obs["total_counts"]
        return simulated

    cases: dict[str, tuple[Callable[[], ad.AnnData], dict[str, object]]] = {
        "base": (lambda: adata, {}),
        "cells": (lambda: repeated(adata, 0, 10), {}),
        "genes": (lambda: repeated(adata, 1, 10), {}),
        "paired": (lambda: adata, {"covariates": ["total", arguments.donor]}),
        "continuous": (lambda: adata, {"covariates": ["noise"]}),
        "atlas": (lambda: simulation(150_000, 2000), {"backed": "r"}),
        "million": (lambda: repeated(simulation(50_000, 5000), 0, 20), {"backed": "r"}),
        "sets": (lambda: repeated(adata, 0, 4), {}),
    }
    print(hardware())
    for name in arguments.cases:
        make, options = cases[name]
        with tempfile.TemporaryDirectory() as scratch:
            path, data = Path(scratch) / "data.h5ad", make()
            data.write_h5ad(path)
            shape = data.shape
            del data
            stages = ["fit", *STAGES.get(name, ["predict", "verify 2%"])]
            options = json.dumps({"covariates": ["total"], **options})
            run = measure([sys.executable, HERE / "ours.py", path, options, *stages], np.inf)
        show(
            f"{name}: {shape[0]:,} × {shape[1]:,} {run.failure or ''}",
            pd.Series(run.seconds | {"peak GB": run.peak_gb}),
        )


if __name__ == "__main__":
    main()

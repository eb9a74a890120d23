"""Measure the verdicts: on real data, and after full reruns."""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import anndata as ad
import pandas as pd
import scanpy as sc
from common import read, show

import droprobust as dr

TESTS: dict[str, dict[str, Any]] = {
    "sandwich": {},
    "fisher": {"test": "wald_fisher"},
    "ql_f": {"test": "ql_f"},
    "pseudobulk": {"pseudobulk": "donor"},
    "wilcoxon": {"test": "wilcoxon", "layer": "logs"},
}


def singlets(path: Path) -> ad.AnnData:
    adata = read(path)
    return adata[adata.obs["multiplets"] == "singlet"].copy() if "multiplets" in adata.obs else adata


def fit(adata: ad.AnnData, test: str, **options: Any) -> None:
    if test == "wilcoxon":
        adata.layers["logs"] = sc.pp.normalize_total(adata, target_sum=1e4, inplace=False)["X"].log1p()
    if test == "pseudobulk" and adata.obs.groupby("donor")["condition"].nunique().min() == 2:
        options["covariates"] = "donor"
    dr.tl.de_fit(adata, "condition", **TESTS[test], **options)


def real(tests: list[str], paths: list[Path]) -> None:
    rows = {}
    for path, test in itertools.product(paths, tests):
        adata = singlets(path)
        fit(adata, test)
        dr.tl.diagnose(adata, donor="donor")
        rows[path.stem, test] = dr.get.verdict_df(adata)["verdict"].value_counts()
    show("Verdicts", pd.DataFrame(rows).T.fillna(0).astype(int))


def reruns(tests: list[str], paths: list[Path]) -> None:
    rows = {}
    for path, test in itertools.product(paths, [test for test in tests if test != "wilcoxon"]):
        adata = singlets(path)
        fit(adata, test)
        dr.tl.drop_robustness(adata, outcomes="flip_significance", max_fraction=0.02, reestimate=True)
        flips = dr.get.robustness_df(adata).query("n_verified < inf").sample(frac=1, random_state=0)
        # Sets that erase come first; those that bestow fill up where there are too few.
        for flip in flips.sort_values("outcome", ascending=False, kind="stable").head(100).itertuples():
            cells = dr.get.cells_to_drop(adata, flip.gene, flip.outcome)
            after = dr.tl.refit(adata, cells, genes=flip.gene, reestimate=True).iloc[0]
            rows[path.stem, test, flip.outcome, flip.gene] = after["significant"] == (
                flip.outcome == "bestow_significance"
            )
    show("Sets that survive a full rerun", pd.Series(rows).groupby(level=[0, 1, 2]).agg(["sum", "count"]))


def main() -> None:
    studies = {study.__name__: study for study in (real, reruns)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", nargs="*", type=Path, help="h5ad files with the columns `condition` and `donor`"
    )
    parser.add_argument("--studies", nargs="+", default=list(studies), choices=list(studies))
    parser.add_argument("--tests", nargs="+", default=list(TESTS), choices=list(TESTS))
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for name in arguments.studies:
            studies[name](arguments.tests, arguments.data)


if __name__ == "__main__":
    main()

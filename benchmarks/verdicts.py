"""Measure the verdicts: on clean simulations, on planted cells, on real data, and after full reruns."""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import show
from scipy import sparse

import droprobust as dr

TESTS: dict[str, dict[str, Any]] = {
    "sandwich": {},
    "fisher": {"test": "wald_fisher"},
    "ql_f": {"test": "ql_f"},
    "pseudobulk": {"pseudobulk": "donor"},
    "wilcoxon": {"test": "wilcoxon", "layer": "logs"},
}
FLAGS = ["few_cells", "one_donor", "not_across_donors"]


def read(path: Path) -> ad.AnnData:
    adata = ad.read_h5ad(path)
    adata.var_names_make_unique()
    return adata[adata.obs["multiplets"] == "singlet"].copy() if "multiplets" in adata.obs else adata


def fit(adata: ad.AnnData, test: str, **options: Any) -> None:
    if test == "wilcoxon":
        adata.layers["logs"] = sc.pp.normalize_total(adata, target_sum=1e4, inplace=False)["X"].log1p()
    if test == "pseudobulk" and adata.obs.groupby("donor")["condition"].nunique().min() == 2:
        options["covariates"] = "donor"
    dr.tl.de_fit(adata, "condition", **TESTS[test], **options)


def clean(n_cells: int, share: float, n_donors: int, effects: bool, rng: np.random.Generator) -> ad.AnnData:
    """Draw negative binomial counts whose donors do not differ. Only eight donors are paired."""
    in_group = rng.random(n_cells) < share
    donor = (
        rng.integers(0, 8, n_cells)
        if n_donors == 8
        else 2 * rng.integers(0, n_donors // 2, n_cells) + in_group
    )
    level = rng.lognormal(-1.8, 1.5, 2000)
    log_fold = effects * rng.normal(0, 0.7, 2000) * (rng.random(2000) < 0.25)
    mean = rng.lognormal(0, 0.4, (n_cells, 1)) * level * np.exp(np.outer(in_group - 0.5, log_fold))
    shape = 1 / ((0.2 + 0.3 / (1 + 5 * level)) * rng.lognormal(0, 0.4, 2000))
    obs = pd.DataFrame(
        {"condition": np.where(in_group, "b", "a"), "donor": donor.astype(str)},
        np.arange(n_cells).astype(str),
    )
    return ad.AnnData(sparse.csr_matrix(rng.poisson(rng.gamma(shape, mean / shape))), obs)


def simulations(tests: list[str], _paths: list[Path]) -> None:
    rows = []
    shapes = (300, 0.5, 6), (1000, 0.5, 8), (2000, 0.15, 10), (3000, 0.5, 4)
    for seed, (shape, effects) in enumerate(itertools.product(shapes, (True, False, False, False))):
        adata = clean(*shape, effects, np.random.default_rng(seed))
        for test in tests:
            fit(adata, test, fdr=0.05)
            dr.tl.diagnose(adata, donor="donor")
            verdicts = dr.get.verdict_df(adata)["verdict"]
            rows.append(
                (test, effects, shape[2], len(verdicts), *((verdicts == name).sum() for name in FLAGS))
            )
    table = pd.DataFrame(rows, columns=["test", "true effects", "donors", "significant", *FLAGS])
    show("Clean simulations", table.drop(columns="donors").groupby(["true effects", "test"]).sum())
    show(
        "The same, by the number of donors",
        table.drop(columns=["test", "true effects"]).groupby("donors").sum(),
    )


def plant(adata: ad.AnnData, others: ad.AnnData, rng: np.random.Generator) -> tuple[ad.AnnData, pd.Index]:
    """Add a monocyte's counts to each of five cells of the second group."""
    monocytes = others[(others[:, ["LYZ", "S100A8", "TYROBP"]].X.toarray() >= 5).all(axis=1)]
    chosen = (
        monocytes[rng.choice(monocytes.n_obs, 5, replace=False)]
        .to_df()
        .reindex(columns=adata.var_names, fill_value=0)
    )
    cells = rng.choice(
        np.flatnonzero(adata.obs["condition"] == adata.obs["condition"].cat.categories[1]), 5, replace=False
    )
    added = sparse.csr_matrix((np.ones(5, int), (cells, np.arange(5))), (adata.n_obs, 5)) @ sparse.csr_matrix(
        chosen.to_numpy()
    )
    return ad.AnnData(adata.X + added, adata.obs, adata.var), adata.obs_names[cells]


def planted(tests: list[str], paths: list[Path]) -> None:
    b_cells, blood, found = read(paths[0]), read(paths[2]), {}
    for seed, test in itertools.product(range(5), tests):
        adata, cells = plant(b_cells, blood, np.random.default_rng(seed))
        fit(adata, test, fdr=0.05)
        dr.tl.diagnose(adata)
        found[test, seed] = dr.get.suspect_cells(adata).index[:10].isin(cells).sum()
    show("Planted cells among the ten most suspect, by seed", pd.Series(found).unstack())


def real(tests: list[str], paths: list[Path]) -> None:
    rows = {}
    for path, test in itertools.product(paths[:2], tests):
        adata = read(path)
        fit(adata, test)
        dr.tl.diagnose(adata, donor="donor")
        rows[path.stem, test] = dr.get.verdict_df(adata)["verdict"].value_counts()
    show("Verdicts", pd.DataFrame(rows).T.fillna(0).astype(int))


def reruns(tests: list[str], paths: list[Path]) -> None:
    rows = {}
    for path, test in itertools.product(paths[:2], [test for test in tests if test != "wilcoxon"]):
        adata = read(path)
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
    studies = {study.__name__: study for study in (simulations, planted, real, reruns)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", nargs="*", type=Path, help="h5ad files of the B cells, the microglia and the blood"
    )
    parser.add_argument("--studies", nargs="+", default=list(studies), choices=list(studies))
    parser.add_argument("--tests", nargs="+", default=list(TESTS), choices=list(TESTS))
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for name in arguments.studies:
            studies[name](arguments.tests, arguments.data)


if __name__ == "__main__":
    main()

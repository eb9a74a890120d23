"""Experiments with one known thing planted in them, or nothing. benchmarks/conclusions.py runs them all."""

import warnings
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd

import droprobust as dr

N_DONORS, N_CELLS, N_GENES, N_TRUE = 8, 1200, 500, 80
# Planted things act on the last genes, which are rare unless a scenario says otherwise.
PLANTED = np.arange(N_GENES - 12, N_GENES)
TESTS = {
    "wilcoxon": {"test": "wilcoxon"},
    "t-test": {"test": "t-test"},
    "sandwich": {},
    "ql_f": {"test": "ql_f"},
    "pseudobulk": {"pseudobulk": "donor"},
}


class Experiment:
    """Donors differ in their genes, depth and number of cells. 80 genes respond to the treatment."""

    def __init__(self, seed, *, paired=True, donor_sd=0.2):
        self.rng = rng = np.random.default_rng(seed)
        self.donor = rng.choice(N_DONORS, N_CELLS, p=rng.dirichlet(np.full(N_DONORS, 30)))
        self.treated = rng.random(N_CELLS) < 0.5 if paired else self.donor % 2 == 1
        level, effect = rng.lognormal(-0.3, 1.1, N_GENES), np.zeros(N_GENES)
        # Opposite effects on genes of one level leave the cells' totals alone.
        level[1:N_TRUE:2] = level[:N_TRUE:2]
        effect[:N_TRUE] = np.outer(rng.uniform(0.4, 1.2, N_TRUE // 2), [1, -1]).ravel()
        level[PLANTED] = 0.05
        by_donor = rng.normal(0, donor_sd, (N_DONORS, N_GENES)) + rng.normal(
            0, 0.15 if paired else 0.03, (N_DONORS, 1)
        )
        logs = by_donor[self.donor] + np.outer(self.treated - 0.5, effect) + rng.normal(0, 0.35, (N_CELLS, 1))
        self.mean, self.paired = level * np.exp(logs), paired
        self.names, self.obs = [f"g{at}" for at in range(N_GENES)], {}
        self.cells, self.kept = np.zeros(0, int), np.ones(N_CELLS, bool)

    def choose(self, n):
        self.cells = np.sort(self.rng.choice(np.flatnonzero(self.treated), n, replace=False))
        return np.ix_(self.cells, PLANTED)

    def name_planted(self, *names):
        for at, name in zip(PLANTED, names, strict=False):
            self.names[at] = name

    def drawn(self):
        obs = {
            "condition": np.where(self.treated, "treated", "control"),
            "donor": [f"d{at}" for at in self.donor],
            **self.obs,
        }
        adata = ad.AnnData(
            self.rng.poisson(self.mean * self.rng.gamma(5, 0.2, self.mean.shape)).astype(np.float32),
            pd.DataFrame(obs, [f"c{at}" for at in range(N_CELLS)]),
            pd.DataFrame(index=self.names),
        )
        adata.uns["planted_cells"] = list(adata.obs_names[self.cells])
        return adata[self.kept].copy()


def clean_paired(seed):
    return Experiment(seed)


def clean_inbred(seed):
    return Experiment(seed, paired=False, donor_sd=0.03)


def outlying_cells(seed):
    own = Experiment(seed)
    for gene in PLANTED:
        own.mean[own.choose(2)[0], gene] = 60
    return own


def foreign_cells(seed):
    own = Experiment(seed)
    own.mean[own.choose(60)] = 8
    own.mean[own.cells, 100:200] /= 20
    return own


def damaged_cells(seed):
    own = Experiment(seed)
    own.name_planted(*(f"MT-{at}" for at in range(len(PLANTED))))
    own.mean[:, PLANTED] = 0.4 * own.mean[:, 100:400].mean(axis=1, keepdims=True)
    own.mean[own.choose(60)] *= 40
    return own


def called_doublets(seed):
    own = Experiment(seed)
    own.mean[own.choose(48)] = 3
    own.mean[own.cells] *= 2
    own.obs["predicted_doublet"] = np.isin(np.arange(N_CELLS), own.cells)
    return own


def one_donor(seed):
    own = clean_inbred(seed)
    own.cells = np.flatnonzero(own.donor == 3)
    own.mean[np.ix_(own.cells, PLANTED)] = 3
    return own


def half_the_donors(seed):
    own = clean_inbred(seed)
    own.mean[np.ix_(np.isin(own.donor, [1, 3]), PLANTED)] = 3
    return own


def donors_differ(seed):
    return Experiment(seed, paired=False, donor_sd=0.4)


def half_the_depth(seed):
    own = Experiment(seed)
    own.mean[own.treated] /= 2
    return own


def batch_as_condition(seed):
    own = clean_inbred(seed)
    own.obs["run"] = np.where(own.treated, "second", "first")
    return own


def sex_as_condition(seed):
    own = clean_inbred(seed)
    own.name_planted("XIST", "RPS4Y1", "DDX3Y")
    own.mean[:, PLANTED[:3]] = np.where(own.treated[:, None], [2, 0, 0], [0, 2, 1])
    return own


def one_sample_each(seed):
    own = clean_inbred(seed)
    own.kept = own.donor < 2
    return own


def group_of_one_donor(seed):
    own = clean_inbred(seed)
    own.kept = ~own.treated | (own.donor == 1) | (own.rng.random(N_CELLS) < 0.03)
    return own


def tiny_group(seed):
    own = Experiment(seed)
    own.kept = ~own.treated
    own.kept[own.choose(14)[0]] = True
    return own


CLEAN = [clean_paired, clean_inbred]
# What the conclusions should say of each.
EXPECTED = {
    outlying_cells: "rests? on far fewer cells",
    foreign_cells: "rests? on .* cells .* that express",
    damaged_cells: "mitochondrial",
    called_doublets: "with predicted_doublet = True",
    one_donor: "rests? on donor d3",
    half_the_donors: "at most half of the donors|not hold with donors",
    donors_differ: "not hold with donors|rests? on donor",
    half_the_depth: "at equal sequencing depth",
    batch_as_condition: "column run splits",
    sex_as_condition: "differ in sex",
    one_sample_each: "1 donor against 1",
    group_of_one_donor: "are from one donor, d1",
    tiny_group: "only 14 cells in treated",
}


def is_harmless(scenario, test, adata):
    """Whether the planted thing made no gene significant, or is one that the test allows for."""
    if scenario is half_the_depth:
        return test not in {"wilcoxon", "t-test"}
    if scenario is donors_differ:
        return test == "pseudobulk"
    acts_on_genes = scenario in {
        outlying_cells,
        foreign_cells,
        damaged_cells,
        called_doublets,
        one_donor,
        half_the_donors,
    }
    return acts_on_genes and not dr.get.de_df(adata)["significant"].iloc[PLANTED].any()


def logged(adata):
    adata.layers["counts"] = adata.X.copy()
    adata.X = np.log1p(1e4 * adata.X / adata.X.sum(axis=1, keepdims=True))
    return adata


def audit(experiment, test, **options):
    adata, arguments = experiment.drawn(), {"donor": "donor", "fdr": 0.05, **TESTS[test], **options}
    if test == "pseudobulk" and experiment.paired:
        arguments["covariates"] = "donor"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In .*: ")
        dr.tl.audit(logged(adata) if test in {"wilcoxon", "t-test"} else adata, "condition", **arguments)
    return adata


@cache
def audited(scenario, test, seed=0):
    """Copy it before changing it."""
    return audit(scenario(seed), test)

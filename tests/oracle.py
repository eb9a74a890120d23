"""A second, plain implementation of the model, which shares no code with the package.

It builds rows with pandas, maximises with a line search on SciPy's densities, and ranks gene sets with
SciPy's hypergeometric distribution.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

import droprobust as dr


@dataclass
class Rows:
    x: np.ndarray
    y: np.ndarray
    size: np.ndarray
    weight: np.ndarray


class Oracle:
    """Refits one fit's genes with any cell weights, holding what the package says it holds."""

    def __init__(self, adata, key="dr"):
        self.settings = settings = dr.get.settings(adata, key=key)
        self.de = dr.get.de_df(adata, key=key)
        self.counts = sparse.csc_array(adata.X)
        self.totals = np.asarray(self.counts.sum(axis=1), float)
        self.names = adata.obs_names
        table = adata.obs[settings.get("covariates", [])].copy()
        table["in group"] = (adata.obs[settings["groupby"]] == settings["group"]).astype(float)
        self.sample = None
        if "pseudobulk" in settings:
            grouped = table.groupby(
                [adata.obs[settings["pseudobulk"]].to_numpy(), table["in group"].to_numpy()]
            )
            self.sample = grouped.ngroup().to_numpy()
            table = grouped.agg(
                {name: "mean" if table[name].dtype.kind in "if" else "first" for name in table}
            )
        typical = {name: v.median() if v.dtype.kind in "if" else min(v.mode()) for name, v in table.items()}
        both = pd.concat([table, pd.DataFrame([typical | {"in group": side} for side in (0.0, 1.0)])])
        coded = pd.get_dummies(both, drop_first=True, dtype=float)
        scale = coded.std().where(coded.columns != "in group", 1)
        self.x = np.column_stack([np.ones(len(both)), (coded - coded.mean()) / scale])
        self.effect = 1 + coded.columns.get_loc("in group")
        self.in_group = table["in group"].to_numpy() == 1
        self.ridge = 1e-6 * self.x[:-2].T @ self.x[:-2] / len(table)

    def keeping_all_but(self, cells):
        return 1.0 - self.names.isin(cells)

    def rows(self, gene, weights, sample_weights=None):
        y, pseudocount = self.counts[:, [gene]].toarray().ravel().astype(float), self.settings["pseudocount"]
        if self.sample is None:
            size = self.totals / np.exp(np.average(np.log(self.totals), weights=weights))
            present = float(pseudocount > 0)
            return Rows(
                self.x, np.r_[y, [pseudocount] * 2], np.r_[size, 1, 1], np.r_[weights, present, present]
            )
        original = np.bincount(self.sample, self.totals)
        share = original / np.where(
            self.in_group, original[self.in_group].sum(), original[~self.in_group].sum()
        )
        totals = np.bincount(self.sample, weights * self.totals)
        weight = (totals > 0).astype(float) if sample_weights is None else sample_weights
        totals = np.where(totals > 0, totals, 1)
        size = totals / np.exp(np.average(np.log(totals), weights=weight))
        return Rows(self.x[:-2], np.bincount(self.sample, weights * y) + pseudocount * share, size, weight)

    def refit(self, gene, weights=None, sample_weights=None):
        """Return log2fc and stat."""
        rows = self.rows(gene, np.ones(len(self.names)) if weights is None else weights, sample_weights)
        alpha, test, at = self.de["dispersion"].iloc[gene], self.settings["test"], self.effect
        free = np.ones(rows.x.shape[1], bool)
        beta = self._maximise(rows, alpha, free)
        gradients, observed, expected = self._derivatives(rows, alpha, beta)
        if test in {"lr", "ql_f", "score"}:
            free[at] = False
            null = self._maximise(rows, alpha, free)
            ratio = 2 * (self._objective(rows, alpha, beta) - self._objective(rows, alpha, null))
            if test == "score":
                gradients, _, expected = self._derivatives(rows, alpha, null)
                score = rows.weight @ gradients - self.ridge @ null
                ratio = score @ np.linalg.solve(expected, score)
            stat = np.sign(beta[at]) * np.sqrt(max(ratio, 0))
        else:
            covariance = np.linalg.inv(expected if test == "wald_expected" else observed)
            if test == "wald_sandwich":
                covariance = covariance @ (gradients.T * rows.weight) @ gradients @ covariance
            excess = max(abs(beta[at]) - self.settings["lfc_null"] * np.log(2), 0)
            stat = np.sign(beta[at]) * excess / np.sqrt(covariance[at, at])
        if test.startswith("ql_"):
            stat /= np.sqrt(self.de["ql_dispersion"].iloc[gene])
        return np.array([beta[at] / np.log(2), stat])

    def _objective(self, rows, alpha, beta):
        mean = rows.size * np.exp(np.minimum(rows.x @ beta, 100))
        spread = (rows.y + 1 / alpha) * np.log1p(alpha * mean) if alpha else mean
        return rows.weight @ (special.xlogy(rows.y, mean) - spread) - beta @ self.ridge @ beta / 2

    def _derivatives(self, rows, alpha, beta):
        mean = rows.size * np.exp(np.minimum(rows.x @ beta, 100))
        gradients = rows.x * ((rows.y - mean) / (1 + alpha * mean))[:, None]
        expected = mean / (1 + alpha * mean)
        observed = expected + (rows.y - mean) * alpha * mean / (1 + alpha * mean) ** 2
        return gradients, *((rows.x.T * rows.weight * w) @ rows.x + self.ridge for w in (observed, expected))

    def _maximise(self, rows, alpha, free):
        beta = np.zeros(len(free))
        beta[0] = np.log((rows.weight @ rows.y + 0.1) / (rows.weight @ rows.size))
        for _ in range(500):
            gradients, observed, _ = self._derivatives(rows, alpha, beta)
            step = np.zeros(len(free))
            step[free] = np.linalg.solve(
                observed[np.ix_(free, free)], (rows.weight @ gradients - self.ridge @ beta)[free]
            )
            step /= max(1, np.abs(step).max() / 3)
            here = self._objective(rows, alpha, beta)
            while np.abs(step).max() > 1e-4 and not self._objective(rows, alpha, beta + step) >= here - 1e-9:
                step /= 2
            beta += step
            if np.abs(step).max() < 1e-7:
                return beta
        raise AssertionError("The oracle did not converge.")

    def derivative(self, gene, direction, *, of_samples=False, step=1e-3):
        """Differentiate log2fc and stat along a direction of the weights, by a five-point stencil."""

        def at(distance):
            weights = 1 + distance * direction
            return self.refit(gene, sample_weights=weights) if of_samples else self.refit(gene, weights)

        return (8 * (at(step) - at(-step)) - (at(2 * step) - at(-2 * step))) / (12 * step)

    def flips(self, gene, outcome, after, lfc_threshold=2.0):
        sign = np.sign(self.de["log2fc"].iloc[gene])
        log2fc, stat, cutoff = sign * after[0], sign * after[1], self.settings["stat_cutoff"]
        return {
            "flip_sign": log2fc < 0,
            "shrink_below_threshold": log2fc < lfc_threshold,
            "increase_above_threshold": log2fc > lfc_threshold,
            "erase_significance": stat < cutoff,
            "bestow_significance": stat > cutoff,
            "flip_sign_with_significance": stat < -cutoff,
        }[outcome]


def assert_sets_flip(adata, n_each, drop_by=None):
    """Refit a sample of each outcome's sets independently. Return the sizes that were checked."""
    oracle, table = Oracle(adata), dr.get.robustness_df(adata, drop_by=drop_by)
    found = (
        table[np.isfinite(table["n_verified"])].sample(frac=1, random_state=0).groupby("outcome").head(n_each)
    )
    for row in found.itertuples():
        cells = dr.get.cells_to_drop(adata, row.gene_position, row.outcome, drop_by=drop_by)
        assert (
            len(set(cells)) if drop_by is None else adata.obs.loc[cells, drop_by].nunique()
        ) == row.n_verified
        after = oracle.refit(row.gene_position, oracle.keeping_all_but(cells))
        assert oracle.flips(row.gene_position, row.outcome, after), row
        np.testing.assert_allclose(
            row.value_after, after[int("significance" in row.outcome)], rtol=1e-5, atol=1e-6
        )
    return found


def rank_sets(table, gene_sets, direction, min_lfc=0.0):
    """Rank sets from a DE table, by p and then by name."""
    tested = table[table["status"] == "ok"]
    effect = tested["log2fc"] * {"up": 1, "down": -1}[direction]
    targets, universe = (
        set(tested.index[tested["significant"] & (effect > 0) & (effect >= min_lfc)]),
        set(tested.index),
    )
    names = sorted(gene_sets)
    sizes, overlaps = np.array(
        [[len(universe & set(gene_sets[n])), len(targets & set(gene_sets[n]))] for n in names]
    ).T
    pval = pd.Series(stats.hypergeom.sf(overlaps - 1, len(universe), sizes, len(targets)), names)
    return pval.rank(method="first").astype(int)

"""The hypergeometric test of gene sets, in logs, since p underflows where it matters."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from droprobust._model.significance import adjust


def log_pvalues(overlap: np.ndarray, size: np.ndarray, n_targets: np.ndarray, n_genes: int) -> np.ndarray:
    """Return log P(X ≥ overlap) for the overlap X of a set with as many genes drawn at random.

    ``scipy.stats.hypergeom.logsf`` loops in Python, and a search needs a million of these.
    """
    shape = (n_genes + 1,) * 3
    cases = np.ravel_multi_index(tuple(np.broadcast_arrays(overlap, size, n_targets)), shape)
    distinct, inverse = np.unique(cases, return_inverse=True)
    overlap, size, n_targets = np.unravel_index(distinct, shape)
    # Sum whichever tail falls away from the mode. The lower tail is an upper tail of the non-targets.
    upper = overlap * n_genes > size * n_targets
    start, drawn = (
        np.where(upper, overlap, size - overlap + 1),
        np.where(upper, n_targets, n_genes - n_targets),
    )
    possible = start <= np.minimum(size, drawn)
    tail = np.full(len(distinct), -np.inf)
    tail[possible] = _log_tail(start[possible], size[possible], drawn[possible], n_genes)
    tail[~upper] = np.log1p(-np.exp(tail[~upper]))
    return tail[inverse].reshape(cases.shape)


def _log_tail(start: np.ndarray, size: np.ndarray, drawn: np.ndarray, n_genes: int) -> np.ndarray:
    def log_choose(n: np.ndarray | int, k: np.ndarray) -> np.ndarray:
        return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)

    first = log_choose(size, start) + log_choose(n_genes - size, drawn - start) - log_choose(n_genes, drawn)
    hits, term, total = start.astype(float), np.ones(len(start)), np.ones(len(start))
    while (term > 1e-17).any():
        term *= (size - hits) * (drawn - hits) / ((hits + 1) * (n_genes - size - drawn + hits + 1))
        total += term
        hits += 1
    return first + np.log(total)


class Standings(NamedTuple):
    """Every set's result, for one list of targets or along a first axis of several."""

    overlap: np.ndarray
    log_pval: np.ndarray
    rank: np.ndarray  # from 1, by p and then by name

    @property
    def pval(self) -> np.ndarray:
        return np.exp(self.log_pval)

    @property
    def padj(self) -> np.ndarray:
        return adjust(self.pval)


class Collection(NamedTuple):
    """Gene sets over the tested genes, in the order of their names."""

    membership: sparse.csr_array
    universe: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.membership.indptr)

    def subset(self, sets: np.ndarray) -> "Collection":
        return Collection(self.membership[sets], self.universe)

    def standings(self, targets: np.ndarray) -> Standings:
        """Test each row of ``targets``, lists × genes."""
        overlap = np.rint(self.membership @ targets.T.astype(np.float32)).T.astype(int)
        n_targets = (targets & self.universe).sum(axis=1, keepdims=True)
        log_pval = log_pvalues(overlap, self.sizes, n_targets, int(self.universe.sum()))
        return Standings(overlap, log_pval, log_pval.argsort(axis=1, kind="stable").argsort(axis=1) + 1)

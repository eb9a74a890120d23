"""The surface that the relaxation climbs under over-representation."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from droprobust._genesets.refits import Dropped
from droprobust._genesets.targets import Targets

# The smooth surface takes time with its genes, so only so many take part.
MAX_GENES = 600


class SoftTargets:
    """A smooth stand-in for the test.

    Being a target is a sigmoid of a gene's distance from its bars, and a set's merit the signed root of the
    G-test of its soft 2×2 table.
    """

    def __init__(self, forecast: Targets, anchor: Dropped) -> None:
        linear, field = forecast.linear, forecast.field
        values = linear.values([anchor])
        # The genes that matter most are in good sets, and cheap to move.
        rank = forecast.order.argsort()[forecast.contenders] + 1
        worth = ((1 / rank.clip(forecast.n_top)) @ field.membership)[
            linear.movable.genes
        ] / linear.movable.n_enough
        self.linear = linear = linear.only(
            worth > (np.sort(worth)[-MAX_GENES - 1] if len(worth) > MAX_GENES else 0)
        )
        self.pool, self.by_unit = linear.pool, linear.by_unit
        self.bars = forecast.gates.bars.astype(np.float32)
        self.bars[0] = forecast.cutoffs_at(values)[0]
        settled = forecast.targets_at(values)[0]
        settled[linear.movable.genes] = False
        # The last row counts all targets.
        counted = sparse.vstack([field.membership, sparse.csr_array(field.universe[None])]).tocsr()
        self.settled = counted @ settled.astype(np.float32)
        self.counted = counted[:, linear.movable.genes].toarray().astype(np.float32)
        self.sizes, self.n_genes = field.sizes.astype(np.float32), np.float32(field.universe.sum())

    def features(self, sets: list[Dropped]) -> np.ndarray:
        return self.linear.movable_values(sets).reshape(len(sets), self.by_unit.shape[1])

    def merits(
        self, features: np.ndarray, width: float
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        values = features.reshape(len(features), *self.linear.movable.intercept.shape)
        passing = 0.5 + 0.5 * np.tanh((values - self.bars) / np.float32(2 * width))
        is_target = passing[:, :, 0] if len(self.bars) == 1 else passing.prod(axis=2)
        tallies = self.settled + is_target @ self.counted.T
        # Half a gene less brings the G-test's tail close to the hypergeometric one.
        both, n_targets = tallies[:, :-1] - 0.5, np.clip(tallies[:, -1:], 0.5, self.n_genes - 0.5)
        others, share = self.n_genes - n_targets, np.minimum(self.sizes / self.n_genes, 1 - 1e-6)
        table = np.maximum([both, n_targets - both, self.sizes - both, others - self.sizes + both], 0.05)
        logs = np.log(
            table
            / np.array([n_targets * share, n_targets * (1 - share), others * share, others * (1 - share)])
        )
        log_odds = logs[0] - logs[1] - logs[2] + logs[3]
        merits = np.copysign(np.sqrt(np.maximum(2 * (table * logs).sum(axis=0), 1e-4)), log_odds)

        def backward(in_merits: np.ndarray) -> np.ndarray:
            pull = in_merits / merits
            by_tally = np.column_stack([pull * log_odds, (pull * (logs[1] - logs[3])).sum(axis=1)]).astype(
                np.float32
            )
            in_values = (
                ((by_tally @ self.counted) * is_target)[:, :, None] * (1 - passing) / np.float32(width)
            )
            return in_values.reshape(features.shape)

        return merits, backward

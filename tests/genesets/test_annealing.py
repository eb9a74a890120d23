from itertools import combinations

import numpy as np
import pytest

from droprobust._genesets.annealing import NARROWEST, Terrain, anneal

N_UNITS, N_GENES, K = 16, 60, 3


@pytest.mark.parametrize("seed", range(5))
def test_walks_find_what_brute_force_finds(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(0, 0.3, (N_UNITS, N_GENES)).astype(np.float32)
    excess = rng.normal(0, 0.5, N_GENES).astype(np.float32)
    members = (rng.random((2, N_GENES)) < 0.5).astype(np.float32)
    merit_at = np.tile(0.1 * np.arange(N_GENES + 2), (2, 1))
    terrain = Terrain(slopes, excess, members, merit_at, np.zeros(2), np.zeros(N_UNITS, np.float32), 1, 1)

    def lead(units):
        share = np.clip(0.5 + (excess + slopes[list(units)].sum(axis=0)) / NARROWEST, 0, 1)
        return 0.1 * (members[1] - members[0]) @ share

    ends = [anneal(terrain, np.arange(K), 20_000, 0.1, 0.3, np.zeros(2), rng)[1] for _ in range(4)]
    assert all(len(set(end)) == K for end in ends)
    # To within half a gene.
    assert max(map(lead, ends)) >= max(map(lead, combinations(range(N_UNITS), K))) - 0.05

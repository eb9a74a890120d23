"""Simulated counts with known effects and a few influential cells."""

from numbers import Integral

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse, special

from droprobust._messages import InputError

_CONDITIONS = ("control", "treated")
_N_DONORS = 8
_N_SAMPLES = _N_DONORS * len(_CONDITIONS)
_DONOR_SD = 0.15
_LIBRARY_SD = 0.35
_MIN_MEAN_TOTAL = 15
_CHUNK_ENTRIES = 2**20


def simulate(n_cells: int, n_genes: int, *, rng: int | np.random.Generator | None = 0) -> AnnData:
    """Simulate a paired experiment with known effects and planted influential cells.

    Counts are negative binomial, with variance μ + αμ². A cell's mean μ is the product of its library size,
    the gene's level, a small donor effect and the treatment effect. A tenth of the genes respond, by 1 to 3
    in log2, in opposite pairs so that library sizes do not. Up to three treated cells then get outlying
    counts in up to five genes that do not respond.

    About 15% of counts are non-zero. Below some 60 genes the share is higher, and no cell is ever empty.

    Parameters
    ----------
    n_cells
        At least 16: one for each condition in each of 8 donors.
    n_genes
        At least 3.
    rng
        A seed or generator.

    Returns
    -------
    ``int32`` counts in a CSR matrix. ``obs`` has ``condition`` (``"control"`` or ``"treated"``), ``donor``,
    ``sample``, ``total_counts`` and ``planted``. ``var`` has ``true_log2fc``, ``true_dispersion`` (α) and
    ``planted``.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(200, 100)
    >>> adata.obs["condition"].value_counts().to_dict()
    {'control': 100, 'treated': 100}
    >>> int(adata.obs["planted"].sum()), int((adata.var["true_log2fc"] != 0).sum())
    (3, 10)
    """
    _check_count("n_cells", n_cells, _N_SAMPLES)
    _check_count("n_genes", n_genes, 3)
    generator = np.random.default_rng(rng)
    obs = _draw_cells(int(n_cells), generator)
    var, levels = _draw_genes(int(n_genes), generator)
    counts = _draw_counts(obs, var, levels, generator)
    # Unlike counts.sum, this makes no 64-bit copy of the matrix.
    obs["total_counts"] = np.add.reduceat(counts.data, counts.indptr[:-1], dtype=np.int32).astype(np.int64)
    return AnnData(counts, obs=obs, var=var)


def _check_count(name: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value < minimum:
        raise InputError(f"{name} must be at least {minimum}, got {value}.")


def _draw_cells(n_cells: int, rng: np.random.Generator) -> pd.DataFrame:
    sample = rng.permutation(n_cells) % _N_SAMPLES
    donor, condition = np.divmod(sample, len(_CONDITIONS))
    donors = [f"donor{i}" for i in range(_N_DONORS)]
    planted = rng.choice(np.flatnonzero(condition), np.clip(n_cells // 20, 1, 3), replace=False)
    return pd.DataFrame(
        {
            "condition": pd.Categorical.from_codes(condition, _CONDITIONS),
            "donor": pd.Categorical.from_codes(donor, donors),
            "sample": pd.Categorical.from_codes(sample, [f"{d}_{c}" for d in donors for c in _CONDITIONS]),
            "planted": np.isin(np.arange(n_cells), planted),
        },
        index=[f"cell{i}" for i in range(n_cells)],
    )


def _draw_genes(n_genes: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the genes' annotation and their mean counts, midway (in logs) between the conditions."""
    # Quantiles rather than draws keep the sparsity steady however few genes there are.
    levels = 0.06 + 0.035 * np.exp(1.9 * special.ndtri((np.arange(n_genes) + 0.5) / n_genes))

    # Responding genes are neighbours in the upper half, where a few hundred cells can show an effect.
    n_pairs = max(1, n_genes // 20)
    up = rng.choice(np.arange(n_genes // 2, n_genes - 1, 2), n_pairs, replace=False)
    log2fc = np.zeros(n_genes)
    log2fc[up] = rng.uniform(1, 3, n_pairs)
    log2fc[up + 1], levels[up + 1] = -log2fc[up], levels[up]
    levels *= max(1, _MIN_MEAN_TOTAL / levels.sum())

    planted = np.zeros(n_genes, dtype=bool)
    planted[: n_genes // 2][-min(5, n_pairs) :] = True
    dispersion = (0.15 + 0.3 / (1 + 5 * levels)) * rng.lognormal(0, 0.3, n_genes)
    order = rng.permutation(n_genes)
    var = pd.DataFrame(
        {"true_log2fc": log2fc[order], "true_dispersion": dispersion[order], "planted": planted[order]},
        index=[f"gene{i}" for i in range(n_genes)],
    )
    return var, levels[order]


def _draw_counts(
    obs: pd.DataFrame, var: pd.DataFrame, levels: np.ndarray, rng: np.random.Generator
) -> sparse.csr_matrix:
    donor_effects = rng.lognormal(0, _DONOR_SD, (_N_DONORS, 1, len(var)))
    treatment_effects = 2 ** np.outer([-0.5, 0.5], var["true_log2fc"])
    sample_means = (levels * donor_effects * treatment_effects).reshape(_N_SAMPLES, len(var))
    sizes = rng.lognormal(0, _LIBRARY_SD, len(obs))
    samples, planted = obs["sample"].cat.codes.to_numpy(), obs["planted"].to_numpy()
    shape = 1 / var["true_dispersion"].to_numpy()
    # Together the planted cells double the treated group's total, within what one cell could plausibly hold.
    outliers = np.clip(levels * len(obs) / 2 / planted.sum(), 20, 200).astype(int) * var["planted"].to_numpy()

    # Growing buffers hold the matrix once; stacking chunks would hold it twice.
    data, indices, row_lengths = bytearray(), bytearray(), [np.zeros(1, dtype=np.int64)]
    step = max(1, _CHUNK_ENTRIES // len(var))
    for start in range(0, len(obs), step):
        cells = slice(start, start + step)
        means = sizes[cells, None] * sample_means[samples[cells]]
        chunk = rng.negative_binomial(shape, shape / (shape + means)).astype(np.int32)
        chunk[planted[cells]] += outliers
        chunk[~chunk.any(axis=1), levels.argmax()] = 1
        rows, columns = chunk.nonzero()
        data += chunk[rows, columns].tobytes()
        indices += columns.astype(np.int32).tobytes()
        row_lengths.append(np.bincount(rows))
    return sparse.csr_matrix(
        (
            np.frombuffer(data, np.int32),
            np.frombuffer(indices, np.int32),
            np.concatenate(row_lengths).cumsum(),
        ),
        shape=(len(obs), len(var)),
    )

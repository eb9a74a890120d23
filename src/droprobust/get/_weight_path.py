from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._dropping.audit import goals_of
from droprobust._dropping.limits import Limits, find_limits
from droprobust._dropping.outcomes import Goals
from droprobust._dropping.prediction import first_order_gains, rank_units
from droprobust._io import parameters
from droprobust._io.stored import Stored
from droprobust._io.tables import tidy
from droprobust._model.block import Block
from droprobust.get._robustness import cells_to_drop, robustness_df


def weight_path_df(
    adata: AnnData,
    gene: str | int,
    outcome: str = "flip_significance",
    *,
    n_steps: int = 20,
    drop_by: str | None = None,
    key: str = "dr",
) -> pd.DataFrame:
    """Follow one gene as the weights of the cells that flip it go from 1 to 0.

    Where no flip was found, the cells are the most influential ones, up to the audit's budget.

    Parameters
    ----------
    adata
        An AnnData audited by :func:`droprobust.tl.drop_robustness`, and as it was fitted.
    gene
        A name, or a position in ``var``.
    outcome
        One outcome, or a pair's name for the one of the two that applies.
    n_steps
        How many equal steps lead from 1 to 0.
    drop_by
        Follow the levels of this column that flip it, and not cells.
    key
        The analysis.

    Returns
    -------
    A table with a row for each ``weight``.

    ``value_predicted``, ``value_refitted``
        The outcome's value, as in :func:`fidelity_df`.
    ``log2fc``, ``se``
        The refitted effect and its standard error.
    ``gene``, ``outcome``, ``bound``, ``n_dropped``, ``flip_found``
        The same in every row: the value that a flip must cross, the size of the set, and whether the
        audit found it.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(300, 200)
    >>> dr.tl.de_fit(adata, "condition")
    >>> dr.tl.drop_robustness(adata, max_fraction=0.02)
    >>> gene = dr.get.robustness_df(adata, "flip_sign").query("n_verified == 2")["gene"].iloc[0]
    >>> path = dr.get.weight_path_df(adata, gene, "flip_sign", n_steps=1)
    >>> bool(path["log2fc"].prod() < 0)
    True
    """
    stored = Stored.read(adata, key)
    entry = stored.results("robustness", drop_by)
    if np.ndim(gene) or not isinstance(outcome, str):
        raise ValueError("Name one gene and one outcome.")
    weight = np.linspace(1, 0, parameters.whole_number("n_steps", n_steps, 1) + 1)
    tested = stored.among_tested(gene)
    rows = robustness_df(adata, outcome, drop_by=drop_by, key=key)
    rows = rows[rows["gene_position"] == stored.tested[tested[0]]]
    if rows.empty:
        raise ValueError(
            f"The outcome {outcome!r} does not apply to {gene!r}, or the gene was not audited. "
            "`dr.get.robustness_df` lists the outcomes of each gene."
        )
    row, analysis, units = rows.iloc[0], stored.reopen(entry.get("unit_of_cell")), None
    if np.isfinite(row["fraction"]):
        cells = cells_to_drop(adata, gene, outcome, drop_by=drop_by, as_positions=True, key=key)
        units = np.unique(analysis.unit_of_cell[np.isin(stored.cells, cells)])
    goal = stored.goals([row["outcome"]], tested, entry["params"]["lfc_threshold"])
    limits = find_limits(analysis, int(entry["params"]["budget"]))
    [path] = analysis.map(partial(_follow, goal=goal, units=units, weight=weight, limits=limits), tested)
    constant = {"gene": row["gene"], "outcome": row["outcome"], "flip_found": units is not None}
    return tidy(path.assign(bound=(goal.direction * goal.bound)[0], **constant))


def _follow(
    block: Block, goal: Goals, units: np.ndarray | None, weight: np.ndarray, limits: Limits
) -> pd.DataFrame:
    goal, base = goals_of(block, goal), block.refit_all()
    gains = first_order_gains(block, goal, base.beta)
    if units is None:
        ranking = rank_units(gains.copy(), limits)
        units = ranking.units[0, : ranking.n_useful[0]]
    weights = np.ones((len(weight), block.n_units))
    weights[:, units] = weight[:, None]
    fit = block.refit(np.zeros(len(weight), int), weights, np.arange(len(weight)))
    refitted = {"value_refitted": goal.value(fit), "log2fc": fit.log2fc, "se": fit.se}
    change = goal.direction * gains[0, units].sum(dtype=float)
    return pd.DataFrame(
        {
            "weight": weight,
            "value_predicted": goal.value(base) + (1 - weight) * change,
            **{name: np.where(limits.allow(fit), values, np.nan) for name, values in refitted.items()},
            "n_dropped": len(units),
        }
    )

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._dropping.audit import SIGNIFICANCE, audit, plan_audit
from droprobust._dropping.limits import budget_of, find_limits
from droprobust._dropping.outcomes import OUTCOMES, select_outcomes
from droprobust._io import parameters, slots
from droprobust._io.stored import Stored
from droprobust._io.units import find_units
from droprobust._model.block import take

# Two float32 influences and two float64 refits, held twice while blocks are joined.
BYTES_PER_GENE_AND_LEVEL = 48


def drop_robustness(
    adata: AnnData,
    *,
    outcomes: str | Iterable[str] | None = None,
    genes: Any = None,
    lfc_threshold: float = 2.0,
    max_fraction: float = 0.1,
    drop_by: str | None = None,
    verify: bool = True,
    key: str = "dr",
    copy: bool = False,
) -> AnnData | None:
    """Find the fewest cells whose removal flips each gene's sign, size or significance.

    Influences predict a set, and refits shrink or grow it until it really flips the result. Dispersions,
    the tested genes and the raw p-value cutoff are held. A verified set bounds the minimum from above;
    where none is found, one may still exist. A call replaces the earlier results for the same ``drop_by``.

    Parameters
    ----------
    adata
        An AnnData fitted by :func:`de_fit`.
    outcomes
        Some of ``flip_sign``, ``shrink_below_threshold``, ``increase_above_threshold``,
        ``erase_significance``, ``bestow_significance`` and ``flip_sign_with_significance``; by default
        all. ``flip_threshold`` and ``flip_significance`` each stand for a pair.
    genes
        Names, positions or a mask of tested genes; by default all.
    lfc_threshold
        The size of log2 fold change that counts as large.
    max_fraction
        The largest share of cells, or of ``drop_by``'s levels, to drop. One is always allowed.
    drop_by
        An ``obs`` column, such as the donor, whose levels are dropped whole. Counts are then in levels,
        and every single level is refitted exactly.
    verify
        Prove each flip by a refit. Otherwise there is only the linear prediction.
    key
        The analysis.
    copy
        Return a copy and leave ``adata`` alone.

    Returns
    -------
    None, or the copy. Read the results with :func:`droprobust.get.robustness_df`,
    :func:`droprobust.get.summary` and :func:`droprobust.get.cells_to_drop`. If significance was audited
    for cells, ``obs["dr_n_flips"]`` counts the genes whose significance each cell erases or bestows alone.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(300, 200)
    >>> dr.tl.de_fit(adata, "condition")
    >>> dr.tl.drop_robustness(adata, outcomes="flip_significance", max_fraction=0.02)
    >>> dr.get.summary(adata).index.tolist()
    ['erase_significance', 'bestow_significance']
    """
    stored = Stored.read(adata, key)
    slots.check_target(adata, copy=copy)
    names = select_outcomes(None if outcomes is None else parameters.names("outcomes", outcomes))
    params: dict[str, Any] = {
        "outcomes": np.array(names, object),
        "lfc_threshold": parameters.number("lfc_threshold", lfc_threshold, open_ends=True),
        "max_fraction": parameters.number("max_fraction", max_fraction, 0, 1, open_ends=True),
        "verify": parameters.flag("verify", verify),
    }
    goals = stored.goals(names, np.sort(stored.among_tested(genes)), lfc_threshold)
    units = find_units(stored, drop_by)
    if units.levels is not None:
        n_genes, n_levels = len(np.unique(goals.gene)), len(units.levels)
        parameters.require_memory(
            BYTES_PER_GENE_AND_LEVEL * n_genes * n_levels,
            f"The results of {n_genes:,} genes without each of {n_levels:,} levels",
            "Choose some `genes=`, or a column with fewer levels.",
        )
    analysis = stored.reopen(units.unit_of_cell)
    params |= {"n_units": analysis.n_units, "budget": budget_of(max_fraction, analysis.n_units)}
    plan = plan_audit(
        analysis, find_limits(analysis, params["budget"]), verify=verify, by_column=drop_by is not None
    )
    found = audit(analysis, goals, plan)

    per_goal = ("n_predicted", "n_verified", "value_after", "zero_group_after", "exact", "n_stored")
    table = pd.DataFrame(
        {
            "gene": stored.tested[goals.gene],
            "outcome": pd.Categorical.from_codes(goals.outcome, list(OUTCOMES)),
            **{name: getattr(found, name) for name in per_goal},
        }
    )
    entry = units.entry(params, table=table, pivots=found.pivots, units=found.stored_units)
    writes: dict[slots.Slot, Any] = {}
    if found.unit_effects is not None:
        audited = stored.tested[np.unique(goals.gene)]
        entry["unit_effects"] = {"gene": audited, **take(found.unit_effects, slice(len(audited)))._asdict()}
    elif any(list(OUTCOMES).index(name) in SIGNIFICANCE for name in names):
        writes["obs", f"{key}_n_flips"] = np.bincount(stored.cells[found.lone_units], minlength=adata.n_obs)
    writes["uns", key] = stored.with_results("robustness", entry)
    return slots.commit(adata, writes, [("obs", f"{key}_n_flips")] if drop_by is None else [], copy=copy)

"""What carries each significant gene. docs/method.md says how the thresholds were chosen."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from droprobust._diagnosis.across_donors import AcrossDonors
from droprobust._diagnosis.expected import expected_cells
from droprobust._diagnosis.subject import CHECKED, STORED_SHARE, Audited
from droprobust._dropping.limits import budget_of
from droprobust._dropping.outcomes import Calls, direction_of

VERDICTS = ("few_cells", "one_donor", "not_across_donors", "borderline", "no_flag")
DONOR_VERDICTS = VERDICTS[1:3]
SUFFIXES = dict(zip(CHECKED, ("erase", "halve"), strict=True))
# For `few_cells`, the number needed is at most this share of the expected, and beyond what clean genes
# scatter by.
FEW, LEAST_DEVIATIONS = 1 / 3, 3.0
DONOR_DEVIATIONS = 2.75
BORDERLINE_SHARE = 0.005
ACROSS_DONORS_LEVEL = 0.05


class Clean(NamedTuple):
    """The genes that set the expectation."""

    calls: Calls
    audited: Audited


def judge_cells(calls: Calls, audited: Audited, clean: Clean) -> pd.DataFrame:
    """Tabulate the cells needed and expected. ``carried`` is any outcome for which they are too few."""
    most, ratios = budget_of(STORED_SHARE, audited.plan.limits.n_units), []
    columns: dict[str, np.ndarray] = {}
    for outcome, suffix in SUFFIXES.items():
        needed = audited.column("n_verified", outcome)
        expected, spread = expected_cells(calls, audited.genes, *clean, outcome)
        # Half a cell allows for the rounding of small numbers.
        unusual = (needed <= FEW * expected) & (
            expected >= (needed + 0.5) * np.exp(LEAST_DEVIATIONS * spread)
        )
        ratios.append(np.where(unusual & (needed <= most), needed / expected, np.inf))
        columns |= {f"n_{suffix}": needed, f"expected_{suffix}": expected}
    carried = np.where(np.isfinite(ratios).any(axis=0), np.argmin(ratios, axis=0), -1)
    return pd.DataFrame({**columns, "carried": pd.Categorical.from_codes(carried, CHECKED)})


def judge_donors(calls: Calls, audited: Audited, cells_by_side: np.ndarray) -> pd.DataFrame:
    """Find the donor that takes most of each gene's effect, among those that erase it if any does.

    ``cells_by_side`` is donors × (reference, group).
    """
    effects, genes = audited.found.unit_effects, audited.genes
    assert effects is not None
    log2fc, evidence = (values[: len(genes)] for values in (effects.log2fc_after, effects.evidence_after))
    erases = direction_of(calls.evidence[genes], calls.log2fc[genes])[
        :, None
    ] * evidence < calls.cutoff_with_room(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        left = np.nan_to_num(log2fc / calls.log2fc[genes, None], nan=np.inf).clip(-1e3, 1e3)
    worst = np.arange(len(genes)), (left - 1e4 * erases + 1e4 * np.isnan(evidence)).argmin(axis=1)
    # Losing any cells moves an effect by chance: by so many of its standard errors, as variances subtract.
    sides = cells_by_side.sum(axis=0)
    chance = np.sqrt((1 / (sides - cells_by_side).clip(0.5)).sum(axis=1) / (1 / sides).sum() - 1)
    lost = (1 - left[worst]) * np.abs(calls.evidence[genes])
    return pd.DataFrame(
        {
            "worst_donor": np.where(np.isnan(evidence[worst]), -1, worst[1]),
            "log2fc_without_donor": log2fc[worst],
            "donor_erases": erases[worst],
            "donor_halves": (left[worst] <= 0.5) & (lost >= DONOR_DEVIATIONS * chance[worst[1]]),
        }
    )


def verdicts_of(genes: pd.DataFrame, n_cells: int) -> pd.Categorical:
    """Give each gene the first verdict that applies."""
    never = np.zeros(len(genes), bool)
    applies = [
        genes["carried"].notna(),
        genes["donor_erases"] & genes["donor_halves"] if "donor_erases" in genes else never,
        (genes["pval_donors"] > ACROSS_DONORS_LEVEL) | genes["donors_disagree"]
        if "pval_donors" in genes
        else never,
        genes["n_erase"] <= budget_of(BORDERLINE_SHARE, n_cells),
    ]
    return pd.Categorical.from_codes(np.select(applies, range(len(applies)), len(applies)), VERDICTS)


def across_columns(across: AcrossDonors, genes: np.ndarray) -> pd.DataFrame:
    pval = across.pval[genes]
    return pd.DataFrame({"pval_donors": pval, "donors_disagree": np.isfinite(pval) & ~across.agrees[genes]})

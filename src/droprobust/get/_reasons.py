"""A verdict's reason, in one sentence."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from droprobust._diagnosis.verdicts import ACROSS_DONORS_LEVEL, FEW
from droprobust._messages import counted


def reason_for(gene: Any, facts: Mapping[str, Any]) -> str:
    """Word a row of the stored genes."""
    noun, budget = facts["noun"], facts["budget"]
    others = "clean data" if facts["has_twin"] else "a like gene here"

    def beside(expected: float) -> str:
        amount = f"over {budget:,}" if expected > budget else f"about {expected:,.0f}"
        return "" if np.isnan(expected) else f", where {others} would need {amount}"

    def dropping(n: float) -> str:
        return f"Dropping {counted(n, noun)}"

    if gene.verdict == "few_cells":
        erased = gene.carried == "erase_significance"
        what = (
            f"{dropping(gene.n_erase)} erases its significance"
            if erased
            else f"{dropping(gene.n_halve)} halves its effect"
        )
        change = f"log2fc {gene.log2fc:.2f} to {gene.log2fc_without_cells:.2f}"
        return f"{what} ({change}){beside(gene.expected_erase if erased else gene.expected_halve)}."
    if gene.verdict == "one_donor":
        return (
            f"Without donor {gene.worst_donor} it is not significant, and its log2fc goes from "
            f"{gene.log2fc:.2f} to {gene.log2fc_without_donor:.2f}."
        )
    if gene.verdict == "not_across_donors":
        other_way = "" if gene.pval_donors > ACROSS_DONORS_LEVEL else " for an effect the other way"
        return f"With donors as the replicates, p = {gene.pval_donors:.2g}{other_way}."
    if np.isinf(gene.n_erase):
        return f"No flip found within {counted(budget, noun)}."
    if gene.verdict == "borderline" and not gene.n_erase <= FEW * gene.expected_erase:
        return (
            f"It is near the cutoff: dropping {counted(gene.n_erase, noun)} erases "
            f"it{beside(gene.expected_erase)}."
        )
    return f"{dropping(gene.n_erase)} erases it{beside(gene.expected_erase)}."

"""A verdict's reason, in one sentence."""

from typing import Any

import numpy as np

from droprobust._diagnosis.catalogue import NOT_AUDITED
from droprobust._diagnosis.checks.across_donors import ACROSS_DONORS_LEVEL
from droprobust._diagnosis.checks.few_cells import FEW, FewCells
from droprobust._messages import counted
from droprobust._wording.comparison import Comparison


def reason_for(gene: Any, comparison: Comparison) -> str:
    """Word a row of the stored genes."""
    if gene.verdict == NOT_AUDITED:
        status = comparison.stored.de["status"].iloc[gene.gene_position]
        return f"It keeps PyDESeq2's numbers, and its status is {status!r}."
    few = comparison.findings[FewCells]
    noun, budget = comparison.noun, few.budget
    others = "clean data" if few.has_twin else "a like gene here"

    def beside(expected: float) -> str:
        amount = f"over {budget:,}" if expected > budget else f"about {expected:,.0f}"
        return "" if np.isnan(expected) else f", where {others} would need {amount}"

    def dropping(n: float) -> str:
        return f"Dropping {counted(n, noun)}"

    if gene.verdict == "few_cells":
        erased = few.carried[gene.at] == "erase_significance"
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

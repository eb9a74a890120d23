"""Each gene's verdict, in a sentence."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from droprobust._diagnosis.catalogue import NOT_AUDITED
from droprobust._wording.comparison import Comparison
from droprobust._wording.wording import wordings

# From this size, a fold change against a group without counts could be taken at its word.
HUGE = 3


def reasons_for(comparison: Comparison, genes: pd.DataFrame) -> list[str]:
    """Word some rows of the comparison's genes."""
    by_verdict = {NOT_AUDITED: _not_audited} | {
        name: own for words in wordings().values() for name, own in words.reasons.items()
    }
    return [
        "; ".join([by_verdict[gene.verdict](comparison, gene), *_notes(comparison, gene)]) + "."
        for gene in genes.itertuples()
    ]


def _not_audited(comparison: Comparison, gene: Any) -> str:
    return (
        "It keeps PyDESeq2's numbers, and its status is "
        f"{comparison.stored.de['status'].iloc[gene.gene_position]!r}"
    )


def _notes(comparison: Comparison, gene: Any) -> Iterator[str]:
    if (
        gene.cause
        and gene.verdict not in {"one_population", "depth"}
        and gene.cause != f"donor {gene.worst_donor}"
    ):
        yield (
            "it is sex-linked, and the donors differ in sex"
            if gene.cause == "sex"
            else f"the cause is '{gene.cause}'"
        )
    if abs(gene.log2fc) >= HUGE and 0 in (gene.pct_reference, gene.pct_group):
        yield (
            f"it has no counts in {comparison.labels[gene.pct_group == 0]}, so the size of its fold change "
            "is arbitrary"
        )

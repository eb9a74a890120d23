"""The conclusions of one comparison, or of several."""

from anndata import AnnData

from droprobust._diagnosis.checks.across_donors import AcrossDonors
from droprobust._messages import counted, some_of
from droprobust._store.audits import StoredAudit
from droprobust._store.stored import Stored
from droprobust._wording.sentences import CAVEAT, DONORS_UNCHECKED, Summary

MAX_SENTENCES = 10


def conclusions_of(adata: AnnData, key: str) -> list[str]:
    audit = StoredAudit.find(adata, key)
    if audit is None:
        return Summary(Stored.read(adata, key)).sentences()
    found = {
        name: Summary(Stored.read(adata, own)) for name, own in zip(audit.titles, audit.keys, strict=True)
    }
    skipped = f"{some_of(audit.skipped, 12)} could not be audited, as the report's warnings explain"
    notes = [*[skipped] * bool(audit.skipped), *audit.choices]
    if len(found) > 1:
        return _of_several(found, notes)
    [(name, only)] = found.items()
    return only.sentences([f"this is the comparison {name}"] * bool(audit.skipped) + notes)


def _of_several(found: dict[str, Summary], notes: list[str]) -> list[str]:
    notable = sorted(
        (name for name in found if found[name].stands_out), key=lambda name: found[name].urgency, reverse=True
    )
    n_genes = sum(len(own.genes) for own in found.values())
    limits = [*notes, *dict.fromkeys(limit for own in found.values() for limit in own.general_limits)]
    if unjudged := [name for name, own in found.items() if own.few_donors]:
        limits.append(f"with so few donors, little can be judged about them in {some_of(unjudged)}")
    of_sets = _of_gene_sets(found)
    if not n_genes:
        return [Summary.joined([f"no gene is significant in any of the {len(found):,} comparisons", *notes])]
    if not notable:
        clauses = [
            f"Nothing stands out in {len(found):,} comparisons: their "
            f"{counted(n_genes, 'significant gene')} are about as fragile as in clean data",
            *limits,
        ]
        return ["; ".join(clauses) + ".", *of_sets]

    inflated = [own for own in found.values() if own.inflated]
    opening = []
    if inflated:
        among_cells, across = (
            sum(numbers)
            for numbers in zip(
                *((len(own.genes), own.findings[AcrossDonors].n_significant) for own in inflated), strict=True
            )
        )
        opening.append(
            f"In {len(inflated):,} of {len(found):,} comparisons far more genes are significant among cells "
            f"than with donors as the replicates ({among_cells:,} against {across:,}), so base claims about "
            "new donors on a pseudobulk test."
        )
    n_few, n_donor = (
        sum(len(getattr(own, name)) for own in found.values()) for name in ("few_cells", "donor_genes")
    )
    of_donors = (
        ""
        if DONORS_UNCHECKED in limits
        else f", and {n_donor:,} rest on one donor or do not hold across donors"
    )
    opening.append(
        f"Of {counted(n_genes, 'significant gene')} in {len(found):,} comparisons, {n_few:,} rest on "
        f"unusually few cells{of_donors}; {counted(len(notable), 'comparison')} "
        f"deserve{'s' * (len(notable) == 1)} a look."
    )
    closing = [*of_sets, *([Summary.joined(limits)] if limits else []), CAVEAT]
    return [
        *opening,
        *(
            f"{name}: {found[name].headline()}."
            for name in notable[: MAX_SENTENCES - len(opening) - len(closing)]
        ),
        *closing,
    ]


def _of_gene_sets(found: dict[str, Summary]) -> list[str]:
    weakest = {name: own.weakest_gene_set for name, own in found.items() if own.weakest_gene_set is not None}
    if not weakest:
        return ["No flip was found for any significant top gene set."] * any(
            own.gene_sets for own in found.values()
        )
    name = min(weakest, key=lambda name: weakest[name][0])
    return [f"Of the top gene sets, the weakest is in {name}, where {weakest[name][1]}."]

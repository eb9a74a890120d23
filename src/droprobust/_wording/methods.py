"""A paragraph for a paper's methods, from the stored settings."""

import platform
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

from anndata import AnnData

from droprobust._diagnosis.checks.across_donors import ACROSS_DONORS_LEVEL
from droprobust._diagnosis.checks.donors import Donors
from droprobust._diagnosis.checks.few_cells import BORDERLINE_SHARE, FewCells
from droprobust._genesets.enrichment import SET_FDR
from droprobust._messages import counted, listed, sentence
from droprobust._model.registry import TESTS
from droprobust._store.audits import StoredAudit
from droprobust._store.gene_sets import StoredGeneSets
from droprobust._store.stored import Stored
from droprobust._wording.comparison import Comparison

SIZES = {
    "normed_sum": "total counts",
    "tested_sum": "total counts over the chosen genes",
    "median_ratio": "the median of ratios",
}
ENRICHMENTS = {
    "ora": "over-representation of the significant genes",
    "ulm": "decoupler's univariate linear model on the test statistics",
    "gsea": "preranked GSEA on the test statistics, as in decoupler",
}
SOURCES = {"scanpy": "scanpy", "pydeseq2": "PyDESeq2"}
PACKAGES = ("anndata", "scanpy", "decoupler", "numpy", "scipy", "jax")


def methods_paragraph(adata: AnnData, audit: StoredAudit) -> str:
    comparisons = [Comparison(Stored.read(adata, key)) for key in audit.keys]
    every, seeds = [own.stored.settings for own in comparisons], comparisons[0].diagnosis.seeds
    searched = (StoredGeneSets.find(own.stored, None) for own in comparisons)
    sentences = [
        *_of_the_test(every, audit),
        *(sentence(choice).replace("`", "") + "." for choice in audit.choices),
        *_of_verdicts(
            comparisons[0].findings.get(Donors), all(own.findings[FewCells].has_twin for own in comparisons)
        ),
        *_of_gene_sets(next((own.settings for own in searched if own), None)),
        *([f"The random seed was {seeds['rng']}."] if "rng" in seeds else []),
        f"This report was written with Python {platform.python_version()}, "
        f"{listed((f'{name} {version(name)}' for name in PACKAGES), len(PACKAGES))}.",
    ]
    return re.sub(r"\s+", " ", " ".join(sentences))


def _of_the_test(every: list[dict[str, Any]], audit: StoredAudit) -> Iterator[str]:
    settings, sides = every[0], {(own["group"], own["reference"]) for own in every}
    what = f"{settings['group'] if len(sides) == 1 else 'each group'} against {settings['reference']}"
    if len(every) > len(sides):
        what += (
            f", within each of {listed(audit.titles, len(every))}"
            if len(sides) == 1
            else f", in {counted(len(every), 'comparison')}"
        )
    test = TESTS[settings["test"]].description + " with a correction for ties" * bool(
        settings.get("tie_correct")
    )
    tool = f" in {SOURCES[settings['adopted_from']]}" if "adopted_from" in settings else ""
    opening = f"Differential expression by {settings['groupby']} ({what}) was tested{tool} with {test}"
    if "log_base" in settings:
        yield f"{opening} on log-normalised values."
    else:
        rows = (
            f"counts summed by {settings['pseudobulk']} and group"
            if settings.get("pseudobulk")
            else "the counts"
        )
        terms = settings.get("design") or " + ".join(
            [f"~ {settings['groupby']}", *settings.get("covariates", ())]
        )
        sizes = settings.get("size_factors", "given")
        of_sizes = "" if tool or sizes == "given" else f", size factors from {SIZES.get(sizes, sizes)}"
        yield (
            f"{opening} in a negative binomial model of {rows} (design {terms}{of_sizes}, pseudocount "
            f"{settings['pseudocount']:g})."
        )
    against = f", against a log2 fold change of {settings['lfc_null']:g}" if settings["lfc_null"] else ""
    level = (
        "Bonferroni-adjusted p-value"
        if settings.get("corr_method") == "bonferroni"
        else "Benjamini-Hochberg false discovery rate"
    )
    yield f"Genes were significant at a {level} of {settings['fdr']:g}{against}."


def _of_verdicts(donors: Donors | None, has_twin: bool) -> Iterator[str]:
    others = "counts simulated from a fitted model without outliers"
    if not has_twin:
        others = "like genes (simulated without outliers where the raw counts allowed it)"
    yield (
        f"With droprobust {version('droprobust')}, which builds on the method of Shiffman, Giordano and "
        "Broderick, we searched for the fewest cells, up to 5% of them, whose removal erases each "
        "significant gene's significance or halves its effect, and verified each set of cells by a refit."
    )
    yield (
        "A gene was flagged as resting on a few cells if it needed at most 1% of the cells and at most a "
        f"third as many as in {others}, and called borderline if {BORDERLINE_SHARE:.1%} of the cells erased "
        "it and it was not flagged."
    )
    if donors is not None:
        yield (
            f"It was flagged as resting on one donor if dropping one level of {donors.column} "
            "erased it and halved "
            "its effect, by more than chance would, and as not holding across donors if, with donors as "
            f"the replicates, its p-value was over {ACROSS_DONORS_LEVEL} or its effect was reversed."
        )


def _of_gene_sets(settings: Mapping[str, Any] | None) -> Iterator[str]:
    if settings is not None:
        yield (
            f"Gene sets of {settings['min_size']} to {settings['max_size']} tested genes were ranked by "
            f"{ENRICHMENTS[settings.get('enrichment', 'ora')]}, and we searched for cells whose removal "
            f"displaces the top {settings['n_top']} or makes them not significant at a false discovery rate "
            f"of {SET_FDR}."
        )

"""A paragraph for a paper's methods, from the stored settings."""

import platform
import re
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from droprobust._genesets.enrichment import SET_FDR
from droprobust._messages import counted, listed, sentence
from droprobust._model.registry import TESTS
from droprobust._store.audits import StoredAudit
from droprobust._store.gene_sets import StoredGeneSets
from droprobust._wording.comparison import Comparison
from droprobust._wording.wording import wordings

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
CORRECTIONS = {"tie_correct": "ties", "continuity": "continuity"}
SOURCES = {"scanpy": "scanpy", "pydeseq2": "PyDESeq2"}
PACKAGES = ("anndata", "scanpy", "decoupler", "numpy", "scipy", "jax")


def methods_paragraph(by_title: dict[str, Comparison], audit: StoredAudit) -> str:
    comparisons = list(by_title.values())
    searched = (StoredGeneSets.find(own.stored, None) for own in comparisons)
    sentences = [
        *_of_the_test([own.stored.settings for own in comparisons], list(by_title)),
        *(
            f"{choice if choice.startswith('scanpy') else sentence(choice)}.".replace("`", "")
            for choice in audit.choices
        ),
        f"The result was audited with droprobust {version('droprobust')}, which builds on the method of "
        "Shiffman, Giordano and Broderick.",
    ]
    for check, wording in wordings().items():
        if ran := [own for own in comparisons if own.findings.get(check)]:
            sentences += wording.methods(ran)
    sentences += _of_gene_sets(next(filter(None, searched), None), comparisons[0].noun)
    if (rng := comparisons[0].diagnosis.seeds.get("rng")) is not None:
        sentences.append(f"The random seed was {rng}.")
    versions = listed((f"{name} {version(name)}" for name in PACKAGES), len(PACKAGES))
    sentences.append(f"This report was written with Python {platform.python_version()}, {versions}.")
    return re.sub(r"\s+", " ", " ".join(sentences))


def _of_the_test(every: list[dict[str, Any]], titles: list[str]) -> Iterator[str]:
    settings, sides = every[0], {(own["group"], own["reference"]) for own in every}
    what = f"{settings['group'] if len(sides) == 1 else 'each group'} against {settings['reference']}"
    if len(every) > len(sides):
        what += (
            f", within each of {listed(titles, len(every))}"
            if len(sides) == 1
            else f", in {counted(len(every), 'comparison')}"
        )
    corrections = [words for name, words in CORRECTIONS.items() if settings.get(name)]
    test = TESTS[settings["test"]].description + f" corrected for {listed(corrections)}" * bool(corrections)
    tool = f" in {SOURCES[settings['adopted_from']]}" if "adopted_from" in settings else ""
    effect = f"Differential expression by {settings['groupby']} ({what})"
    opening = f"{sentence(settings.get('effect', effect))} was tested{tool} with {test}"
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


def _of_gene_sets(found: StoredGeneSets | None, noun: str) -> Iterator[str]:
    if found is None:
        return
    settings = found.settings
    yield (
        f"Gene sets of {settings['min_size']} to {settings['max_size']} tested genes were ranked by "
        f"{ENRICHMENTS[settings.get('enrichment', 'ora')]}, and we searched for {noun}s whose removal "
        f"displaces the top {settings['n_top']} or makes them not significant at a false discovery rate "
        f"of {SET_FDR}."
    )
    if kinds := [f"each {kind}" for kind in found.without["dropped"].unique()]:
        yield f"The test and the enrichment were also run again without {listed(kinds)}."

"""Gather what the report shows, and fill its template."""

import tempfile
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from droprobust import get, pl
from droprobust._blocks.progress import only_bar
from droprobust._diagnosis.catalogue import FLAGS, OF_AUDITED_GENES, VERDICTS
from droprobust._diagnosis.checks.donors import Donors
from droprobust._diagnosis.checks.few_cells import FewCells
from droprobust._diagnosis.checks.one_donor import OneDonor
from droprobust._messages import InputError, by_comparison
from droprobust._report import figures, tables
from droprobust._store.audits import StoredAudit
from droprobust._store.gene_sets import STATUS_NOTES, StoredGeneSets
from droprobust._store.stored import Stored
from droprobust._wording.comparison import Comparison
from droprobust._wording.conclusions import comparisons_of, shortened
from droprobust._wording.methods import methods_paragraph
from droprobust._wording.one import sentences_of
from droprobust.get._comparisons import as_audit

# The rows and figures of all comparisons together, so that the page stays small enough to mail.
ROWS_IN_PAGE, FIGURES_IN_PAGE = 2000, 60
MAX_FIGURES, N_SUSPECTS = 4, 10


def report(adata: AnnData, path: str | PathLike[str], *, key: str = "dr") -> None:
    """Write one HTML file with the conclusions, every verdict, the figures and a methods paragraph.

    The file needs no network and no other file, so it can be mailed. It holds the names of genes, suspect
    cells and donors, and no counts other than those in its figures.

    Parameters
    ----------
    adata
        An AnnData after :func:`droprobust.tl.audit` or :func:`droprobust.tl.diagnose`. If its counts are gone
        or have changed, the genes' figures are left out.
    path
        The file to write, ending in ``.html``. One that exists is replaced.
    key
        The audit, or a single analysis.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(600, 200)
    >>> dr.tl.audit(adata, "condition")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dr.report(adata, pathlib.Path(folder, "report.html"))
    ...     "Nothing stands out" in pathlib.Path(folder, "report.html").read_text(encoding="utf-8")
    True
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"`path` must name the file to write, as in 'report.html', not {path!r}.")
    path = Path(path).expanduser()
    if path.suffix.lower() not in {".html", ".htm"} or path.is_dir():
        raise InputError(f"The report is one HTML file. Give a path that ends in .html, not {path}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Make it, or choose another path.")
    page = render(adata, key)
    with tempfile.TemporaryDirectory(prefix=".droprobust-", dir=path.parent) as scratch:
        (Path(scratch) / "page").write_text(page, encoding="utf-8", errors="replace")
        (Path(scratch) / "page").replace(path)


def render(adata: AnnData, key: str) -> str:
    import jinja2

    audit, counts = as_audit(adata, key), get.comparisons_df(adata, key=key)
    sections = []
    with only_bar("Writing the report", len(counts), "comparison") as bar:
        for name, row in counts.iterrows():
            sections.append({"name": name, **row, **_section(adata, row["key"], len(counts))})
            bar.update()
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("droprobust._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("report.html").render(
        conclusions=get.conclusions(adata, key=key).splitlines(),
        warnings=_warnings(adata, audit),
        overview=figures.as_image(pl.overview, adata, key=key),
        sections=sections,
        colours={verdict.name: verdict.colour for verdict in VERDICTS},
        verdicts=OF_AUDITED_GENES,
        columns=tables.VERDICT_COLUMNS,
        methods=methods_paragraph(comparisons_of(adata, key), audit),
        version=version("droprobust"),
    )


def _warnings(adata: AnnData, audit: StoredAudit) -> list[str]:
    raised = []
    for title, key in zip(audit.titles, audit.keys, strict=True):
        stored = Stored.read(adata, key)
        noted = stored.record.get("warnings", "This fit is from a release that did not keep its warnings.")
        raised += [(title, message) for message in str(noted).splitlines()]
        if (sets := StoredGeneSets.find(stored, None)) is not None:
            doubted = sets.searches.query("status != 'ok'").drop_duplicates("direction")
            raised += [
                (title, f"Direction {row.direction!r}: {STATUS_NOTES[row.status]}.")
                for row in doubted.itertuples()
            ]
    return [*audit.warnings, *by_comparison(raised)]


def _section(adata: AnnData, key: str, n_sections: int) -> dict[str, Any]:
    findings = Comparison(Stored.read(adata, key))
    genes, donor = (
        get.verdict_df(adata, key=key),
        findings.findings[Donors].column if findings.findings.get(Donors) else "",
    )
    n_figures = int(np.clip(FIGURES_IN_PAGE // n_sections, 1, MAX_FIGURES))
    suspects = get.suspect_cells(adata, key=key)
    return {
        "sentences": [own.line for own in shortened(sentences_of(findings))] if n_sections > 1 else [],
        **{side: findings.stored.params[side] for side in ("group", "reference")},
        "budget": findings.findings[FewCells].budget,
        "n_flagged": int(genes["verdict"].isin(FLAGS).sum()),
        "rows": tables.shown_rows(genes.head(int(np.clip(ROWS_IN_PAGE // n_sections, 10, 200)))),
        "packed_rows": tables.packed_rows(genes),
        "baselines": tables.baselines(get.baseline_df(adata, key=key)),
        "figures": figures.worst_genes(adata, findings, n_figures),
        "n_suspects": len(suspects),
        "suspects": tables.suspects(suspects.head(N_SUSPECTS)),
        "donors": None
        if findings.findings.get(OneDonor) is None or genes.empty
        else tables.donors(adata, genes, donor, key),
        "gene_sets": None
        if StoredGeneSets.find(findings.stored, None) is None
        else tables.gene_sets(get.gsea_sets_df(adata, key=key)),
        "displaced": None
        if StoredGeneSets.find(findings.stored, None) is None
        else tables.displaced(get.gsea_df(adata, key=key)),
    }

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._diagnosis.verdicts import VERDICTS
from droprobust._store.diagnosis import StoredDiagnosis
from droprobust._store.stored import OF_DIAGNOSIS, Stored
from droprobust.get._comparisons import stacked
from droprobust.get._reasons import reason_for
from droprobust.get._robustness import cells_to_drop
from droprobust.get._tables import tidy

NUMBERS = ["n_erase", "expected_erase", "n_halve", "expected_halve", "log2fc_without_cells"]
DONOR_COLUMNS = {"worst_donor": "", "log2fc_without_donor": np.nan, "pval_donors": np.nan}
NOT_AUDITED = "not_audited"


def verdict_df(adata: AnnData, *, key: str = "dr") -> pd.DataFrame:
    """Return each significant gene's verdict, with the flagged genes first.

    A verdict says what carries a result. It does not say that the result is false.

    Parameters
    ----------
    adata
        An AnnData after :func:`droprobust.tl.diagnose` or :func:`droprobust.tl.audit`.
    key
        The analysis. Under a key of ``audit``, the table covers every ``comparison``.

    Returns
    -------
    A table with a row for each significant gene.

    ``gene``, ``verdict``, ``reason``
        The verdict is the first that applies of ``few_cells``, ``one_donor``, ``not_across_donors``,
        ``borderline`` and ``no_flag``; or ``not_audited`` for a PyDESeq2 gene that we could not reproduce.
        The reason says it in a sentence.
    ``log2fc``, ``padj``
        The fit's result.
    ``n_erase``, ``n_halve``
        The fewest cells found to erase its significance, and to halve its effect. ``inf`` means no flip found
        within 5% of the cells.
    ``expected_erase``, ``expected_halve``
        What a like gene of clean data needs. One above that budget means more than the budget, and NaN that
        too few clean genes were there to tell.
    ``log2fc_without_cells``
        The effect without the cells of :func:`verdict_cells`, where they are at most 1% of all.
    ``worst_donor``, ``log2fc_without_donor``, ``pval_donors``
        The donor that takes most from the effect, the effect without it, and the p-value with donors as the
        replicates. They are empty unless ``donor`` was given.
    ``gene_position``
        The gene's row in :func:`de_df`.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(600, 200)
    >>> dr.tl.de_fit(adata, "condition", test="ql_f")
    >>> dr.tl.diagnose(adata)
    >>> first = dr.get.verdict_df(adata).iloc[0]
    >>> first["verdict"], bool(adata.var["planted"][first["gene"]])
    ('few_cells', True)
    """
    return stacked(adata, key, verdicts_of)


def verdicts_of(stored: Stored) -> pd.DataFrame:
    diagnosis, de = StoredDiagnosis(stored), stored.de
    genes = diagnosis.genes.assign(
        **{name: diagnosis.genes.get(name, empty) for name, empty in DONOR_COLUMNS.items()}
    )
    genes = genes.assign(log2fc=de["log2fc"].to_numpy()[genes["gene"]])
    facts: dict[str, Any] = diagnosis.settings | {"noun": stored.noun}
    genes["reason"] = pd.Series([reason_for(gene, facts) for gene in genes.itertuples()], dtype=object)
    genes = genes.astype({"verdict": object}).set_index("gene").reindex(np.flatnonzero(de["significant"]))
    own = de.iloc[genes.index]
    why_not = [f"It keeps PyDESeq2's numbers, and its status is {status!r}." for status in own["status"]]
    table = pd.DataFrame(
        {
            "gene": np.array(own.index, object),
            "verdict": genes["verdict"].where(genes["verdict"].notna(), NOT_AUDITED),
            "reason": genes["reason"].where(genes["reason"].notna(), np.array(why_not, object)),
            **{name: own[name].to_numpy() for name in ("log2fc", "padj")},
            **genes[[*NUMBERS, *DONOR_COLUMNS]],
            "worst_donor": genes["worst_donor"].where(genes["worst_donor"].notna(), "").astype(object),
            "gene_position": genes.index,
        }
    )
    place = pd.Index([*VERDICTS[:3], NOT_AUDITED, *VERDICTS[3:]]).get_indexer(table["verdict"])
    return tidy(table.iloc[np.lexsort((-own["stat"].abs().to_numpy(), place))].reset_index(drop=True))


def verdict_cells(
    adata: AnnData, gene: str | int, *, as_positions: bool = False, key: str = "dr"
) -> pd.Index:
    """Return the cells behind a gene's verdict, which a refit has verified.

    Parameters
    ----------
    adata
        An AnnData after :func:`droprobust.tl.diagnose`, with the same cells.
    gene
        A name, or a position in ``var``.
    as_positions
        Return positions in ``obs``, for when names repeat.
    key
        The analysis.

    Returns
    -------
    For ``few_cells``, the cells that erase the gene or halve its effect, whichever its reason says. For
    ``one_donor``, that donor's cells. Otherwise, the fewest found to erase it.

    Raises
    ------
    ValueError
        If the gene is not significant, or no flip was found.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(600, 200)
    >>> dr.tl.de_fit(adata, "condition", test="ql_f")
    >>> dr.tl.diagnose(adata)
    >>> cells = dr.get.verdict_cells(adata, dr.get.verdict_df(adata)["gene"][0])
    >>> bool(adata.obs["planted"][cells].all())
    True
    """
    stored = Stored.read(adata, key)
    diagnosis = StoredDiagnosis(stored)
    if not pd.api.types.is_scalar(gene):
        raise ValueError("Name one gene, and call again for each other.")
    rows = np.flatnonzero(diagnosis.genes["gene"] == stored.tested[stored.among_tested(gene)[0]])
    if not len(rows):
        raise ValueError(
            f"{gene!r} is not significant, so it has no verdict. For other flips, run "
            "`dr.tl.drop_robustness`."
        )
    own, cells = diagnosis.genes.iloc[rows[0]], diagnosis.sets[rows[0]]
    if own["verdict"] == "one_donor":
        cells = diagnosis.cells_of_donor(own["worst_donor"])
    elif not len(cells):
        return cells_to_drop(
            adata, gene, "erase_significance", as_positions=as_positions, key=stored.key + OF_DIAGNOSIS
        )
    return stored.name_cells(cells, as_positions=as_positions)

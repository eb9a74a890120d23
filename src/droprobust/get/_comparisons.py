"""The comparisons of an audit, and one table for them all."""

from collections.abc import Callable

import pandas as pd
from anndata import AnnData

from droprobust._diagnosis.catalogue import OF_AUDITED_GENES
from droprobust._input.planning.comparisons import title_of
from droprobust._store.audits import StoredAudit
from droprobust._store.diagnosis import StoredDiagnosis
from droprobust._store.stored import Stored
from droprobust.get._tables import tidy


def comparisons_df(adata: AnnData, *, key: str = "dr") -> pd.DataFrame:
    """Count each comparison's verdicts, and give the key under which other functions find it.

    Parameters
    ----------
    adata
        An AnnData after :func:`droprobust.tl.audit` or :func:`droprobust.tl.diagnose`.
    key
        The audit, or a single analysis.

    Returns
    -------
    A table indexed by ``comparison``: its ``title`` and ``key``, the cells of its sides in ``n_group`` and
    ``n_reference``, ``n_significant`` genes, and how many of those have each verdict. Skipped comparisons
    have no row.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(600, 200)
    >>> dr.tl.audit(adata, "condition")
    >>> dr.get.comparisons_df(adata).loc["treated", ["title", "key"]].tolist()
    ['treated vs control', 'dr']
    """
    audit, rows = as_audit(adata, key), []
    for title, own in zip(audit.titles, audit.keys, strict=True):
        stored = Stored.read(adata, own)
        verdicts, labels = StoredDiagnosis(stored).verdicts, stored.cell_labels
        rows.append(
            {
                "title": title,
                "key": own,
                **{
                    f"n_{side}": int((labels == stored.params[side]).sum()) for side in ("group", "reference")
                },
                "n_significant": int(stored.de["significant"].sum()),
                **{verdict.name: int((verdicts == verdict.name).sum()) for verdict in OF_AUDITED_GENES},
            }
        )
    return tidy(pd.DataFrame(rows, pd.Index(audit.names, dtype=object, name="comparison")))


def as_audit(adata: AnnData, key: str) -> StoredAudit:
    """Read an audit, or see a single analysis as an audit of one comparison."""
    if (audit := StoredAudit.find(adata, key)) is not None:
        return audit
    params = Stored.read(adata, key).params
    title = title_of(*(str(params[name]) for name in ("groupby", "group", "reference")))
    return StoredAudit([str(params["group"])], [title], [key], [], [], [], [])


def stacked(adata: AnnData, key: str, table_of: Callable[[Stored], pd.DataFrame]) -> pd.DataFrame:
    audit = StoredAudit.find(adata, key)
    if audit is None:
        return table_of(Stored.read(adata, key))
    tables = [
        table_of(Stored.read(adata, own)).assign(comparison=name)
        for name, own in zip(audit.names, audit.keys, strict=True)
    ]
    table = pd.concat(
        [table for table in tables if len(table)] or tables[:1], ignore_index=tables[0].index.name is None
    )
    return tidy(table[["comparison", *table.columns.drop("comparison")]])

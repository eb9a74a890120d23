"""One table for all the comparisons of an audit."""

from collections.abc import Callable

import pandas as pd
from anndata import AnnData

from droprobust._store.audits import StoredAudit
from droprobust._store.stored import Stored
from droprobust.get._tables import tidy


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

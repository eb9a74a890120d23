"""Stored gene sets, tested on the table of any rerun."""

import numpy as np
import pandas as pd

from droprobust._genesets.audit import ENRICHMENTS
from droprobust._genesets.contest import DIRECTIONS
from droprobust._genesets.refits import Results
from droprobust._store.gene_sets import StoredGeneSets


def enrich(sets: StoredGeneSets, table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each direction that was audited and gene set: ``padj``, ``rank`` and ``enriched``."""
    collection, settings, genes = sets.collection, sets.settings, table.iloc[sets.stored.tested]
    assert collection is not None
    log2fc, stat = (genes[name].to_numpy() for name in ("log2fc", "stat"))
    # As in the searches, these are the test's own calls, which may not be those of an adopted table.
    called = genes["padj"].to_numpy() <= sets.stored.threshold.fdr
    results = Results(log2fc, stat, stat, np.array(True), significant=called)
    tables = []
    for direction in sets.searches["direction"].unique():
        kind = ENRICHMENTS[settings.get("enrichment", "ora")]
        enrichment = kind(None, collection, sets.stored.threshold, DIRECTIONS[direction], settings["min_lfc"])
        standings = enrichment.standings_of(results)
        columns = {
            "padj": standings.padj,
            "rank": standings.rank,
            "enriched": enrichment.is_enriched(standings),
        }
        tables.append(pd.DataFrame({"direction": direction, "gene_set": sets.sizes.index, **columns}))
    return pd.concat(tables, ignore_index=True)

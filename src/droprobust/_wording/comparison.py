"""One comparison's findings, beside the names and numbers of its genes."""

from functools import cached_property

import numpy as np
import pandas as pd

from droprobust._diagnosis.catalogue import NOT_AUDITED, VERDICTS
from droprobust._diagnosis.checks.across_donors import AcrossDonors
from droprobust._diagnosis.checks.donors import Donors
from droprobust._diagnosis.checks.few_cells import FewCells
from droprobust._diagnosis.checks.one_donor import OneDonor
from droprobust._store.diagnosis import StoredDiagnosis
from droprobust._store.stored import Stored


class Comparison:
    """What the wording, the tables and the report read."""

    def __init__(self, stored: Stored) -> None:
        self.stored, self.diagnosis = stored, StoredDiagnosis(stored)
        self.findings, self.noun = self.diagnosis.findings, stored.noun

    @cached_property
    def genes(self) -> pd.DataFrame:
        """A row a significant gene, by verdict and then the most significant first.

        ``at`` is the gene's entry in the findings' arrays, or -1 if it was not audited.
        """
        de, few = self.stored.de, self.findings[FewCells]
        rows = np.flatnonzero(de["significant"])
        at, own = pd.Index(self.diagnosis.genes).get_indexer(rows), de.iloc[rows]

        def spread(values: np.ndarray | None, empty: object = np.nan) -> np.ndarray:
            dtype = object if isinstance(empty, str) else float
            filled = np.full(len(self.diagnosis.genes), empty, dtype) if values is None else values
            return np.append(filled.astype(dtype), np.array([empty], dtype))[at]

        by_donor, across = self.findings.get(OneDonor), self.findings.get(AcrossDonors)
        table = pd.DataFrame(
            {
                "gene": np.array(own.index, object),
                "verdict": spread(self.diagnosis.verdicts, NOT_AUDITED),
                **{name: own[name].to_numpy() for name in ("log2fc", "padj")},
                "n_erase": spread(few.n_erase),
                "expected_erase": spread(few.expected_erase),
                "n_halve": spread(few.n_halve),
                "expected_halve": spread(few.expected_halve),
                "log2fc_without_cells": spread(few.log2fc_without),
                "worst_donor": spread(self.donor_names[by_donor.donor] if by_donor else None, ""),
                "log2fc_without_donor": spread(by_donor.log2fc_without if by_donor else None),
                "pval_donors": spread(across.pval if across else None),
                "gene_position": rows,
                "at": at,
            }
        )
        place = pd.Index([verdict.name for verdict in VERDICTS]).get_indexer(table["verdict"])
        return table.iloc[np.lexsort((-own["stat"].abs().to_numpy(), place))].reset_index(drop=True)

    def with_verdict(self, *names: str) -> pd.DataFrame:
        return self.genes[self.genes["verdict"].isin(names)]

    @property
    def donor_names(self) -> np.ndarray:
        """The last is blank, for -1."""
        names = self.findings[Donors].names
        return np.array([*(() if names is None else names), ""], object)

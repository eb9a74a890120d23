"""Gene-set results as they are stored."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from droprobust._genesets.audit import Verdict
from droprobust._genesets.contest import SET_FDR, Contest
from droprobust._genesets.enrichment import Standings
from droprobust._input.units import Units
from droprobust._store.entries import Entry, entry_fields, split_sets
from droprobust._store.slots import Slot
from droprobust._store.stored import Stored

STATUS_NOTES = {
    "no_targets": "no significant gene of this direction is in any set, so there is no ranking to audit",
    "not_significant": (
        f"not all of the top sets are themselves significant (FDR {SET_FDR}), so their ranks are partly "
        "noise and displacing them means little"
    ),
    "tied": "the last of the top sets is tied with the next, so its place rests on its name",
}


class StoredGeneSets(Entry):
    """The results of ``gsea_robustness``."""

    STEP, CALL = "gsea", "dr.tl.gsea_robustness(adata, gene_sets"
    FIELDS = ("names", "table", "units", "before", "after", "top_sets")

    @classmethod
    def writes(
        cls,
        stored: Stored,
        units: Units,
        params: Mapping[str, Any],
        names: np.ndarray,
        sizes: np.ndarray,
        budgets: Sequence[int],
        results: Mapping[str, tuple[Contest, Verdict]],
    ) -> dict[Slot, Any]:
        return cls._writes(
            stored, entry_fields(units, params, names=names, sizes=sizes, **_tabulate(budgets, results))
        )

    @property
    def sizes(self) -> pd.Series:
        """Each gene set's size, by its name."""
        return pd.Series(self._fields["sizes"], pd.Index(self._fields["names"], name="gene_set"))

    @property
    def searches(self) -> pd.DataFrame:
        """A row for each direction and budget."""
        return self._fields["table"].reset_index(drop=True)

    @property
    def search_units(self) -> list[np.ndarray]:
        return split_sets(self._fields["units"], self.searches["n_dropped"])

    @property
    def top_sets(self) -> pd.DataFrame:
        """A row for each direction and top gene set."""
        table = self._fields["top_sets"].reset_index(drop=True)
        return table.assign(gene_set=self._fields["names"][table["gene_set"].to_numpy()])

    @property
    def top_set_units(self) -> list[np.ndarray]:
        return split_sets(self._fields["top_set_units"], self.top_sets["n_verified"])

    def standings(self, search: int) -> tuple[Standings, Standings]:
        """Return every gene set's result before and after one search's units are dropped."""
        before, after = (
            Standings(*(self._fields[when][name][search] for name in Standings._fields))
            for when in ("before", "after")
        )
        return before, after


def _tabulate(budgets: Sequence[int], results: Mapping[str, tuple[Contest, Verdict]]) -> dict[str, Any]:
    """Tabulate by budget and by top set. Each table's sets of units are stored end to end."""
    by_budget, by_set, before, after = [], [], [], []
    budget_units: list[int] = []
    set_units: list[int] = []
    for direction, (contest, verdict) in results.items():
        for k, found in zip(budgets, verdict.by_budget, strict=True):
            units, exact = found.trial.units, k <= verdict.enumerated
            by_budget.append(
                (direction, k, len(units), found.n_displaced, found.n_predicted, exact, verdict.status)
            )
            budget_units += units
            before.append(contest.base)
            after.append(found.standings)
        for place, trial in enumerate(verdict.by_set):
            n, rank = (np.inf, np.nan) if trial is None else (len(trial.units), trial.ranks[place])
            exact = min(n - 1, budgets[-1]) <= verdict.enumerated
            by_set.append((direction, contest.top[place], place + 1, n, rank, exact))
            set_units += trial.units if trial else ()
    budget_types = {
        "direction": "category",
        "k": int,
        "n_dropped": int,
        "n_displaced": float,
        "n_displaced_predicted": float,
        "exact": bool,
        "status": "category",
    }
    set_types = {
        "direction": pd.CategoricalDtype(list(results)),
        "gene_set": int,
        "rank": int,
        "n_verified": float,
        "rank_after": float,
        "exact": bool,
    }
    return {
        "table": pd.DataFrame(by_budget, columns=list(budget_types)).astype(budget_types),
        "units": np.array(budget_units, np.int32),
        "before": _stacked(before),
        "after": _stacked(after),
        "top_sets": pd.DataFrame(by_set, columns=list(set_types)).astype(set_types),
        "top_set_units": np.array(set_units, np.int32),
    }


def _stacked(standings: list[Standings]) -> dict[str, np.ndarray]:
    return {
        name: np.stack(values)
        for name, values in zip(Standings._fields, zip(*standings, strict=True), strict=True)
    }

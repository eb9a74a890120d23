"""Each gene's flips, as they are stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from droprobust._dropping.audit import SIGNIFICANCE, Findings, UnitEffects, rebuild
from droprobust._dropping.limits import find_limits
from droprobust._dropping.outcomes import OUTCOMES, Goals
from droprobust._input.units import Units
from droprobust._model.arrays import take
from droprobust._store.entries import Entry, split_sets
from droprobust._store.slots import Slot, n_flips_slot
from droprobust._store.stored import Stored

PER_GOAL = ("n_predicted", "n_verified", "value_after", "zero_group_after", "exact", "n_stored")


class StoredFlips(Entry):
    """The results of ``drop_robustness``."""

    STEP, CALL = "robustness", "dr.tl.drop_robustness(adata"
    FIELDS = ("table", "pivots", "units")

    @classmethod
    def writes(
        cls, stored: Stored, units: Units, params: Mapping[str, Any], goals: Goals, found: Findings
    ) -> dict[Slot, Any]:
        table = pd.DataFrame(
            {
                "gene": stored.tested[goals.gene],
                "outcome": pd.Categorical.from_codes(goals.outcome, list(OUTCOMES)),
                **{name: getattr(found, name) for name in PER_GOAL},
            }
        )
        results = {"table": table, "pivots": found.pivots, "units": found.stored_units}
        others: dict[Slot, Any] = {}
        if found.unit_effects is not None:
            audited = stored.tested[np.unique(goals.gene)]
            effects = take(found.unit_effects, slice(len(audited)))
            results["unit_effects"] = {"gene": audited, **effects._asdict()}
            if np.array_equal(effects.evidence_after, effects.stat_after, equal_nan=True):
                del results["unit_effects"]["evidence_after"]
        else:
            counted = any(list(OUTCOMES).index(name) in SIGNIFICANCE for name in params["outcomes"])
            n_flips = np.bincount(stored.cells[found.lone_units], minlength=stored.adata.n_obs)
            others[n_flips_slot(stored.key)] = n_flips if counted else None
        return cls._writes(stored, units, params, **results) | others

    @property
    def outcomes(self) -> list[str]:
        return self.settings["outcomes"]

    @property
    def verified(self) -> bool:
        return self.settings["verify"]

    @property
    def budget(self) -> int:
        return self.settings["budget"]

    @property
    def table(self) -> pd.DataFrame:
        """A row a goal. ``gene`` is a row of the fit's table, and ``n`` the verified or predicted count."""
        table = self._fields["table"].reset_index(drop=True)
        return table.assign(n=table["n_verified" if self.verified else "n_predicted"])

    @property
    def unit_effects(self) -> tuple[np.ndarray, UnitEffects]:
        """The audited genes' positions in the fit's table, and their results without each level."""
        effects = {
            "evidence_after": self._fields["unit_effects"]["stat_after"],
            **self._fields["unit_effects"],
        }
        return effects["gene"], UnitEffects(*(effects[name] for name in UnitEffects._fields))

    def named_sets(self) -> pd.Series:
        return self.name_sets(split_sets(self._fields["units"], self.table["n_stored"]))

    def goal(self, row: int) -> Goals:
        found = self.table.iloc[row]
        gene = np.searchsorted(self.stored.tested, [found["gene"]])
        return self.stored.goals([found["outcome"]], gene, self.settings["lfc_threshold"])

    def units_of(self, row: int) -> np.ndarray:
        """Return a row's set, rebuilding it from the counts if only its recipe is stored."""
        table = self.table
        n = int(table["n"].iloc[row])
        if table["n_stored"].iloc[row]:
            start = int(table["n_stored"].iloc[:row].sum())
            return self._fields["units"][start : start + n]
        goal = self.goal(row)
        analysis = self.stored.reopen(genes=goal.gene)
        limits = find_limits(analysis, self.budget)
        units, flips = rebuild(analysis, goal, n, self._fields["pivots"][row], limits, verified=self.verified)
        if self.verified and not flips:
            raise RuntimeError(
                "Rounding on this machine gives another set, which does not flip. Run "
                "`dr.tl.drop_robustness` again."
            )
        return units

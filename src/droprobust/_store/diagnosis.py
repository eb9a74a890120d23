"""A diagnosis, as it is stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from droprobust._diagnosis.diagnose import Diagnosis
from droprobust._diagnosis.subject import CHECKED, Audited
from droprobust._input.units import Units
from droprobust._store.entries import numbered, split_sets
from droprobust._store.flips import StoredFlips
from droprobust._store.slots import Slot
from droprobust._store.stored import Stored, plain


def diagnosis_writes(
    stored: Stored, donors: Units, seed: int, found: Diagnosis, suspects: pd.DataFrame, traits: pd.DataFrame
) -> dict[Slot, Any]:
    audits = [_audit_fields(stored, Units(), found.by_cells, CHECKED)]
    if found.by_donors is not None:
        audits.append(_audit_fields(stored, donors, found.by_donors, CHECKED[:1]))
    params = {**found.facts, "seed": seed} | ({} if donors.drop_by is None else {"donor": donors.drop_by})
    contents = {
        "params": params,
        "robustness": numbered(audits),
        "genes": found.genes.assign(
            gene=stored.tested[found.by_cells.genes], n_in_set=np.array([len(own) for own in found.sets], int)
        ),
        "sets": np.concatenate([np.zeros(0, np.int32), *found.sets]),
        "twin": found.twin_needs,
        "baselines": _savable(found.baselines),
        "suspects": _savable(suspects),
        "traits": _savable(traits),
    }
    return stored.with_part("diagnosis", contents)


def _savable(table: pd.DataFrame) -> pd.DataFrame:
    """Turn text into categories, since a column of it without rows cannot be written."""
    text = [name for name, values in table.items() if values.dtype.kind not in "biuf"]
    return table.assign(
        **{
            name: pd.Categorical(table[name], pd.Index(["", *table[name]], dtype=object).unique())
            for name in text
        }
    )


def _audit_fields(
    stored: Stored, units: Units, audited: Audited, outcomes: tuple[str, ...]
) -> dict[str, Any]:
    limits = audited.plan.limits
    params = {
        "outcomes": np.array(outcomes, object),
        "lfc_threshold": np.inf,
        "max_fraction": limits.budget / limits.n_units,
        "verify": True,
        "reestimate": True,
        "n_units": limits.n_units,
        "budget": limits.budget,
    }
    return StoredFlips.fields(stored, units, params, audited.goals, audited.found)


@dataclass(frozen=True)
class StoredDiagnosis:
    """The results of ``diagnose``."""

    stored: Stored

    @property
    def _fields(self) -> Mapping[str, Any]:
        return self.stored.diagnosis

    @cached_property
    def settings(self) -> dict[str, Any]:
        return plain(self._fields["params"]) | {"budget": self._audit(None).budget}

    def _audit(self, drop_by: str | None) -> StoredFlips:
        return StoredFlips.read(self.stored.with_audits_of_diagnosis(), drop_by)

    @cached_property
    def genes(self) -> pd.DataFrame:
        """A row a significant gene that was audited. ``gene`` is its row of the fit's table."""
        genes = self._fields["genes"].reset_index(drop=True)
        if "worst_donor" not in genes:
            return genes
        levels = np.append(np.asarray(self._audit(self.settings["donor"]).units.levels), "")
        return genes.assign(worst_donor=levels[genes["worst_donor"].to_numpy()])

    @cached_property
    def sets(self) -> list[np.ndarray]:
        """Each gene's cells, as positions among the fitted."""
        return split_sets(self._fields["sets"], self.genes["n_in_set"])

    def cells_of_donor(self, name: str) -> np.ndarray:
        _, levels, donor_of_cell = self._audit(self.settings["donor"]).units
        return np.flatnonzero(np.asarray(levels)[donor_of_cell] == name)

    @property
    def twin_needs(self) -> Mapping[str, np.ndarray]:
        return self._fields["twin"]

    def table(self, name: str) -> pd.DataFrame:
        """Return ``baselines``, ``suspects`` or ``traits``."""
        table = self._fields[name].reset_index(drop=True)
        return table.astype({own: object for own, values in table.items() if values.dtype == "category"})

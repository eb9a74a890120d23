"""The record of ``audit``: a list of comparisons, each an ordinary analysis under a key of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from droprobust._store import slots
from droprobust._store.slots import Slot

FIELDS = ("names", "keys", "skipped", "why_skipped", "choices", "warnings")


def is_audit(value: object) -> bool:
    return (
        isinstance(value, Mapping)
        and "format_version" in value
        and set(value.get("audit", ())) >= set(FIELDS)
    )


@dataclass(frozen=True)
class StoredAudit:
    """Lists of text, of which the first two pairs are parallel."""

    names: Sequence[str]
    keys: Sequence[str]
    skipped: Sequence[str]
    why_skipped: Sequence[str]
    choices: Sequence[str]  # what was decided for the user
    warnings: Sequence[str]

    @classmethod
    def find(cls, adata: AnnData, key: object) -> "StoredAudit | None":
        value = adata.uns.get(key) if isinstance(adata, AnnData) and isinstance(key, str) else None
        if value is None or not is_audit(value):
            return None
        # Each list starts with a blank, since an empty one does not survive a file as text.
        return cls(*([str(text) for text in np.asarray(value["audit"][name])[1:]] for name in FIELDS))

    def record(self, format_version: int) -> dict[str, Any]:
        lists = {name: np.array(["", *getattr(self, name)], object) for name in FIELDS}
        return {"format_version": format_version, "audit": lists}


def cleared_by(adata: AnnData, key: str) -> dict[Slot, None]:
    """List all that a new analysis under a key replaces, which for an audit includes its comparisons."""
    audit = StoredAudit.find(adata, key)
    return dict.fromkeys(
        slot for own in (key, *(audit.keys if audit else ())) for slot in slots.all_slots(own)
    )

"""Which audit a figure shows."""

from __future__ import annotations

from anndata import AnnData

from droprobust import get
from droprobust._store.stored import OF_DIAGNOSIS


def audited_key(adata: AnnData, key: str, drop_by: str | None) -> str:
    """Choose the user's own audit, or failing that the one that ``diagnose`` ran."""
    settings = get.settings(adata, drop_by=drop_by, key=key)
    if "robustness" in settings or "diagnosis" not in settings or str(key).endswith(OF_DIAGNOSIS):
        return key
    return (
        key + OF_DIAGNOSIS
        if "robustness" in get.settings(adata, drop_by=drop_by, key=key + OF_DIAGNOSIS)
        else key
    )

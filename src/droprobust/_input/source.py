"""Which matrix of an AnnData is read, and the genes that go with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust._input.columns import annotations, in_memory
from droprobust._messages import unknown


@dataclass(frozen=True)
class Source:
    """``X``, a layer or ``.raw``, whose genes may be more than those of ``var``."""

    adata: AnnData
    layer: str | None = None
    use_raw: bool = False

    def checked(self) -> "Source":
        if self.use_raw and self.layer is not None:
            raise ValueError("`.raw` has no layers. Pass `layer` or `use_raw=True`, not both.")
        if self.use_raw and self.adata.raw is None:
            raise ValueError("`use_raw=True`, but `adata.raw` is not set. Leave it out, or name a `layer`.")
        if self.layer is not None and self.layer not in self.adata.layers:
            raise ValueError(unknown("layer", self.layer, filter(None, self.adata.layers)))
        return self

    @property
    def others(self) -> list["Source"]:
        layers = [Source(self.adata, name) for name in self.adata.layers if name is not None]
        every = [*layers, Source(self.adata), Source(self.adata, use_raw=True)]
        return [other for other in every if other.name != self.name and other.matrix is not None]

    @property
    def name(self) -> str:
        return (
            "`adata.raw`" if self.use_raw else "`adata.X`" if self.layer is None else f"layer {self.layer!r}"
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """What chooses it in ``de_fit``."""
        return {"layer": self.layer, "use_raw": self.use_raw}

    @property
    def matrix(self) -> Any:
        """The values, or None if there are none."""
        adata = self.adata
        if self.use_raw:
            return None if adata.raw is None else adata.raw.X
        if self.layer is not None:
            return adata.layers.get(self.layer)
        try:
            return adata.X
        except KeyError:  # a backed file without one
            return None

    @property
    def var_names(self) -> pd.Index:
        return self._raw_var.index if self.use_raw else self.adata.var_names

    @cached_property
    def _raw_var(self) -> pd.DataFrame:
        return in_memory(self.adata.raw.var)

    @cached_property
    def column_of_var(self) -> np.ndarray:
        """Each gene of ``adata.var``'s column of the matrix, or −1 where it has none that is certain."""
        return match_names(self.var_names, self.adata.var_names)

    @cached_property
    def var(self) -> pd.DataFrame:
        """The genes' annotation. That of ``.raw`` gains the columns of ``var``, empty for other genes."""
        var = annotations(self.adata, "var")
        if not self.use_raw:
            return var
        row = np.full(len(self._raw_var), -1)
        found = np.flatnonzero(self.column_of_var >= 0)
        row[self.column_of_var[found]] = found
        added = {
            name: pd.api.extensions.take(
                values.to_numpy(), row, allow_fill=True, fill_value=False if values.dtype == bool else np.nan
            )
            for name, values in var.items()
            if name not in self._raw_var.columns
        }
        return pd.concat([self._raw_var, pd.DataFrame(added, self._raw_var.index)], axis=1)


def match_names(ours: pd.Index, theirs: pd.Index) -> np.ndarray:
    """Return the position among our genes of each of theirs, or −1."""
    if theirs.equals(ours):
        return np.arange(len(ours))

    def occurrences(names: pd.Index) -> pd.MultiIndex:
        # A repeated name is matched in order, and only if it is repeated as often on both sides.
        same = pd.Series(0, np.array(names, object)).groupby(level=0)
        return pd.MultiIndex.from_arrays([np.array(names, object), same.cumcount(), same.transform("size")])

    return occurrences(ours).get_indexer(occurrences(theirs))

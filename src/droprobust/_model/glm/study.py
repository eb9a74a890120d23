"""A comparison as plain arrays, and the model that it makes for given units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import sparse

from droprobust._model.glm.basis import Basis, find_basis
from droprobust._model.glm.kernels import Model
from droprobust._model.glm.layout import Layout, SizeFunction, pad, padded_length
from droprobust._model.glm.likelihood import Design, column_products


@dataclass(frozen=True)
class Study:
    """Everything about a fit but its counts."""

    design: np.ndarray  # rows × coefficients, in the user's units
    pseudocell_design: np.ndarray  # the reference's row, then the group's
    contrast: np.ndarray
    in_group: np.ndarray  # a flag a row
    sample_of_cell: np.ndarray | None  # None where rows are cells
    exposure: np.ndarray  # each cell's total count, or its share of a given size
    normed: bool
    size_function: SizeFunction | None
    pseudocount: float
    test: str
    lfc_null: float

    @property
    def n_cells(self) -> int:
        return len(self.exposure)

    @property
    def n_rows(self) -> int:
        return len(self.design)

    @property
    def row_of_cell(self) -> np.ndarray:
        return np.arange(self.n_cells) if self.sample_of_cell is None else self.sample_of_cell

    @property
    def cell_in_group(self) -> np.ndarray:
        return self.in_group[self.row_of_cell]

    @cached_property
    def basis(self) -> Basis:
        return find_basis(self.design)

    @cached_property
    def row_exposure(self) -> np.ndarray:
        return np.bincount(self.row_of_cell, self.exposure)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each row's size factor with nothing dropped."""
        exposure = self.row_exposure
        if self.size_function is not None:
            return call_size_function(self.size_function, np.ones(self.n_rows), exposure)
        return exposure / np.exp(np.log(exposure).mean()) if self.normed else exposure

    @property
    def cell_sizes(self) -> np.ndarray:
        """Each cell's size factor; in pseudobulk its part of its sample's, scaled to geometric mean 1."""
        size = self.exposure * (self.sizes / self.row_exposure)[self.row_of_cell]
        return size if self.sample_of_cell is None else size / np.exp(np.log(size).mean())

    def model(self, unit_of_cell: np.ndarray) -> tuple[Model, sparse.csr_array | None]:
        """Return the model for these units, and the matrix that sums cells into its parts, if any."""
        unit_of_row = np.zeros(self.n_rows, int)
        unit_of_row[self.row_of_cell] = unit_of_cell
        pool = None
        if np.array_equal(unit_of_row[self.row_of_cell], unit_of_cell):
            # Units are made of whole rows, so a weight scales a row's likelihood and sums never change.
            unit_of_part, row_of_part, exposure = unit_of_row, None, self.row_exposure
            if self.sample_of_cell is not None:
                cells = np.arange(self.n_cells)
                pool = sparse.csr_array((np.ones(self.n_cells), (self.sample_of_cell, cells)))
        else:
            unit_of_part, row_of_part, exposure = unit_of_cell, self.sample_of_cell, self.exposure
        n_units = int(unit_of_cell.max()) + 1
        own_units = np.array_equal(unit_of_part, np.arange(len(unit_of_part)))
        has_pseudocells = self.sample_of_cell is None and self.pseudocount > 0
        length = padded_length(self.n_rows)
        arrays: dict[str, Any] = {
            "unit_of_part": None if own_units else pad(unit_of_part, fill=n_units),
            "row_of_part": None if row_of_part is None else pad(row_of_part, fill=self.n_rows),
            "exposure": pad(exposure),
            "log_exposure": pad(np.log(exposure)),
            "real": pad(np.ones(self.n_rows)),
            "present": pad(np.ones(self.n_rows + 2 * has_pseudocells), length),
            "pseudocounts": pad(self._pseudocounts(), length),
        }
        size_function = None if self.size_function is None else (self.size_function, self.n_rows)
        layout = Layout(**arrays, normed=self.normed, size_function=size_function)

        whitened = self.basis.whiten(np.vstack([self.design, self.pseudocell_design]))
        columns = pad(whitened.T, length)
        design: tuple[Any, ...] = columns, column_products(columns), self.contrast @ self.basis.to_user
        leverage = (whitened[: self.n_rows] ** 2).sum(axis=1) / self.n_rows
        tallies: Any = pad(np.stack([~self.in_group, self.in_group, leverage]))
        return Model(Design(*design), layout, tallies, self.test), pool

    def _pseudocounts(self) -> np.ndarray:
        if self.sample_of_cell is None:
            return np.pad(np.full(2, float(self.pseudocount)), (self.n_rows, 0))
        # Beside whole samples a pseudocell would be a gross outlier, so its count is spread over them.
        group = self.in_group.astype(int)
        return self.pseudocount * self.sizes / np.bincount(group, self.sizes)[group]


def call_size_function(function: SizeFunction, weights: np.ndarray, totals: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(jax.jit(function)(weights, totals), float)

"""Seeded properties: what must not matter does not, in any step."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from io_helpers import assert_close, audit, fit, simulated, tables

import droprobust as dr

PROPERTY = settings(max_examples=2, derandomize=True, phases=[Phase.generate], deadline=None, database=None)
SEEDS = st.integers(0, 2**32 - 1)
MODELS = {
    "cells": {"covariates": ["total_counts"]},
    "pseudobulk": {"covariates": ["donor"], "pseudobulk": "sample"},
}
SIGNED = ["log2fc", "stat", "value_before", "value_after"]


def results(adata, model, **options):
    """Run every step, and return the results in an order that depends only on names."""
    fit(adata, **{"group": "treated", **MODELS[model], **options})
    found = tables(audit(adata))
    found["de"] = found["de"].sort_index()
    found["robustness"] = (
        found["robustness"].drop(columns="gene_position").set_index(["gene", "outcome"]).sort_index()
    )
    # Many cells can displace the same sets, and the choice among them goes by position.
    del found["gsea"]["n_displaced_predicted"]
    # So do the cells that are drawn at random.
    del found["gsea"]["n_displaced_random"]
    found = {
        name: table.filter(regex="(?<!_after)$") if name.startswith("ranks") else table
        for name, table in found.items()
    }
    for name in "dr_influence_lfc", "dr_influence_stat":
        found[name] = adata.to_df(name).sort_index().sort_index(axis=1)
    found["n_flips"] = adata.obs[["dr_n_flips"]].sort_index()
    return found


@cache
def original(model):
    return results(simulated(), model)


def assert_same_results(found, expected):
    assert set(found) == set(expected)
    for name in expected:
        assert_close(found[name], expected[name], atol=1e-5, obj=name)


@pytest.mark.parametrize("model", MODELS)
@PROPERTY
@given(seed=SEEDS)
@pytest.mark.slow
def test_order_of_cells_genes_and_categories(model, seed):
    rng = np.random.default_rng(seed)
    adata = simulated()[rng.permutation(300), rng.permutation(200)].copy()
    for name in "condition", "donor", "sample":
        adata.obs[name] = adata.obs[name].cat.reorder_categories(
            rng.permutation(adata.obs[name].cat.categories)
        )
    assert_same_results(results(adata, model), original(model))


@PROPERTY
@given(exponent=st.integers(-12, 12).filter(bool), sign=st.sampled_from([-1, 1]), offset=st.floats(-1e6, 1e6))
@pytest.mark.slow
def test_scale_of_a_covariate(exponent, sign, offset):
    adata = simulated()
    adata.obs["total_counts"] = (adata.obs["total_counts"] + offset) * sign * 10.0**exponent
    assert_same_results(results(adata, "cells"), original("cells"))


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9, 1e30])
def test_coefficients_are_in_the_users_units(scale):
    adata, scaled = simulated(), simulated()
    scaled.obs["total_counts"] = scaled.obs["total_counts"] * scale
    assert_close(fit(scaled, **MODELS["cells"]), fit(adata, **MODELS["cells"]))
    assert_close(scaled.varm["dr_coef"] * [1, 1, scale], adata.varm["dr_coef"])
    assert_close(dr.tl.refit(scaled, [0]), dr.tl.refit(adata, [0]))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_swapping_the_groups_changes_only_signs(model):
    swapped, opposite = results(simulated(), model, group="control"), {"up": "down", "down": "up"}
    restored = {}
    for name, table in swapped.items():
        if name.startswith("ranks"):
            _, direction, k = name.split("_")
            name = f"ranks_{opposite[direction]}_{k}"
        if "direction" in table:
            table["direction"] = table["direction"].map(opposite)
            table = table.sort_values("direction", ascending=False, kind="stable", ignore_index=True)
        signed = table.columns if name.startswith("dr_influence") else table.columns.intersection(SIGNED)
        table[signed] = -table[signed]
        restored[name] = table
    assert_same_results(restored, original(model))


@PROPERTY
@given(seed=SEEDS)
def test_order_of_cells_and_levels_when_dropping_donors(seed):
    rng = np.random.default_rng(seed)
    plain, shuffled = simulated(), simulated()[rng.permutation(300)].copy()
    shuffled.obs["donor"] = pd.Categorical(
        shuffled.obs["donor"], rng.permutation(plain.obs["donor"].cat.categories)
    )
    for adata in plain, shuffled:
        fit(adata)
        audit(adata, drop_by="donor")
    assert_same_results(tables(shuffled, drop_by="donor"), tables(plain, drop_by="donor"))

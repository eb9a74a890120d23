"""Real data and reference results, which live in ``../shared`` beside the checkout."""

import os
import warnings
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(name):
    path = SHARED / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"../shared/{name} is absent")
    return path


CASES = {
    "kang2018_bcells": ("stim", "ctrl"),
    "velmeshev2019_asd_microglia": ("ASD", "Control"),
    "islam2011_mouse_esc_mef": ("stemCell", "fibro"),
    "lee2020_covid_pbmc": ("covid", "healthy"),
}


@cache
def _read(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = ad.read_h5ad(shared(f"data/{name}.h5ad"))
    if "multiplets" in adata.obs:
        adata = adata[adata.obs["multiplets"] == "singlet"].copy()
    adata.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel()
    return adata


def load_case(name):
    """Return a data set and the arguments of its standard fit."""
    group, reference = CASES[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = _read(name).copy()
    return adata, {
        "groupby": "condition",
        "group": group,
        "reference": reference,
        "covariates": ["total"],
    }

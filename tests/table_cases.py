"""Simulated cells, and the tables that R's packages made of them."""

from functools import cache
from pathlib import Path

import anndata as ad
import pandas as pd
from scipy import sparse

FOLDER = Path(__file__).parent / "data" / "tables"


def path_of(name):
    return FOLDER / f"{name}.csv.gz"


def table_of(name):
    return pd.read_csv(path_of(name), index_col=0)


@cache
def _cells():
    counts, obs = table_of("counts"), table_of("cells").astype(str).astype("category")
    return ad.AnnData(sparse.csr_matrix(counts.to_numpy()), obs=obs, var=pd.DataFrame(index=counts.columns))


def cells():
    return _cells().copy()

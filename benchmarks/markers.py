"""Time the audit and the report of every cluster's markers, beside scanpy's Wilcoxon test and illico's."""

import argparse
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import anndata as ad
import pandas as pd
import psutil
import scanpy as sc
from common import clustered, hardware, logged, measure, show

import droprobust as dr


def timed(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def of_peers(adata: ad.AnnData) -> dict[str, float]:
    from illico import asymptotic_wilcoxon

    return {
        "illico": timed(lambda: asymptotic_wilcoxon(adata, True, "leiden", None, psutil.cpu_count())),
        "scanpy": timed(lambda: sc.tl.rank_genes_groups(adata, "leiden", method="wilcoxon")),
    }


def of_ours(path: Path) -> dict[str, float]:
    adata = ad.read_h5ad(path)
    return {
        "audit": timed(lambda: dr.tl.audit(adata, donor="sample")),
        "report": timed(lambda: dr.report(adata, path.with_suffix(".html"))),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="an h5ad of raw counts, with the donors in `sample`")
    parser.add_argument("clusters", type=Path, nargs="?", help="a CSV file of cells and their clusters")
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10], help="copies of the cells")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.clusters is None:  # the process of its own, in which memory is measured
        print(json.dumps(of_ours(arguments.data)))
        return
    adata, found = logged(clustered(arguments.data, arguments.clusters)), {}
    of_peers(adata[:, :200].copy())  # they compile on their first call
    for times in arguments.times:
        with tempfile.TemporaryDirectory() as folder:
            case = ad.concat([adata] * times, index_unique="-", uns_merge="first")
            n_cells, theirs = case.n_obs, of_peers(case)
            case.write_h5ad(path := Path(folder) / "markers.h5ad")
            del case
            ours = measure([sys.executable, __file__, path], 3600)
        found[n_cells] = theirs | ours.seconds | {"peak GB": ours.peak_gb}
    show(f"Seconds, by cells; {hardware()}", pd.DataFrame(found))


if __name__ == "__main__":
    main()

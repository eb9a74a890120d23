"""Time droprobust's stages in this process: ``ours.py DATA OPTIONS_JSON STAGE...``."""

import json
import sys
import time
from collections.abc import Callable

import anndata as ad

import droprobust as dr


def main() -> None:
    path, options, *names = sys.argv[1:]
    arguments = json.loads(options)
    adata = ad.read_h5ad(path, backed=arguments.pop("backed", None))
    go = dr.datasets.go_bp() if {"ora", "ulm", "gsea"} & set(names) else {}
    stages: dict[str, Callable[[], object]] = {
        "fit": lambda: dr.tl.de_fit(adata, "condition", **arguments),
        "influence": lambda: dr.tl.influence(adata),
        "predict": lambda: dr.tl.drop_robustness(adata, verify=False),
        "verify 2%": lambda: dr.tl.drop_robustness(adata, max_fraction=0.02),
        "verify 10%": lambda: dr.tl.drop_robustness(adata),
        "erase 2%": lambda: dr.tl.drop_robustness(adata, outcomes="erase_significance", max_fraction=0.02),
        "diagnose": lambda: dr.tl.diagnose(adata, donor="donor"),
        "audit": lambda: dr.tl.audit(adata, "condition", by="copy", donor="donor", **arguments),
        **{
            name: lambda name=name: dr.tl.gsea_robustness(adata, go, enrichment=name, gene_symbols="symbol")
            for name in ("ora", "ulm", "gsea")
        },
    }
    stages["fit again"] = stages["fit"]
    seconds = {}
    for name in names:
        start = time.perf_counter()
        stages[name]()
        seconds[name] = time.perf_counter() - start
    print(json.dumps(seconds))


if __name__ == "__main__":
    main()

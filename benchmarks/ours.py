"""Time droprobust's stages in this process: ``ours.py DATA OPTIONS_JSON STAGE...``."""

import json
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import jax
import jax.numpy as jnp
import numpy as np
import psutil

import droprobust as dr


def bare_passes(adata: ad.AnnData) -> float:
    """Return the seconds that the log-likelihood of every tested entry takes, once, on all cores."""
    n_genes = int((dr.get.de_df(adata)["status"] == "ok").sum())
    rng = np.random.default_rng(0)

    @jax.jit
    def log_likelihood(counts: jax.Array, beta: jax.Array, design: jax.Array) -> jax.Array:
        log_mean = beta @ design
        return (counts * log_mean - (counts + 2) * jnp.log1p(0.5 * jnp.exp(log_mean))).sum(axis=1)

    with jax.enable_x64(True):
        block = jax.device_put(
            tuple(rng.random(shape) for shape in [(32, adata.n_obs), (32, 3), (3, adata.n_obs)])
        )

    def run(_: int) -> None:
        with jax.enable_x64(True):
            log_likelihood(*block).block_until_ready()

    def timed() -> float:
        start = time.perf_counter()
        with ThreadPoolExecutor(psutil.cpu_count()) as pool:
            list(pool.map(run, range(-(-n_genes // 32))))
        return time.perf_counter() - start

    return min(timed() for _ in range(5))


def main() -> None:
    path, options, *names = sys.argv[1:]
    arguments = json.loads(options)
    adata = ad.read_h5ad(path, backed=arguments.pop("backed", None))
    stages: dict[str, Callable[[], object]] = {
        "fit": lambda: dr.tl.de_fit(adata, "condition", **arguments),
        "influence": lambda: dr.tl.influence(adata),
        "predict": lambda: dr.tl.drop_robustness(adata, verify=False),
        "verify 2%": lambda: dr.tl.drop_robustness(adata, max_fraction=0.02),
        "verify 10%": lambda: dr.tl.drop_robustness(adata),
        "erase 2%": lambda: dr.tl.drop_robustness(adata, outcomes="erase_significance", max_fraction=0.02),
        "gene sets": lambda: dr.tl.gsea_robustness(adata, dr.datasets.go_bp()),
    }
    stages["fit again"] = stages["fit"]
    seconds = {}
    for name in names:
        start = time.perf_counter()
        if name == "floor":
            seconds[name] = bare_passes(adata)
        else:
            stages[name]()
            seconds[name] = time.perf_counter() - start
    print(json.dumps(seconds))


if __name__ == "__main__":
    main()

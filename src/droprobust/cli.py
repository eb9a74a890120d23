"""The command line: audit a file, or the bundled example, and write tables and figures."""

import argparse
import json
import logging
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import anndata as ad
import pandas as pd

import droprobust as dr
from droprobust._dropping.outcomes import OUTCOMES, PAIRS, select_outcomes
from droprobust._genesets.audit import METHODS
from droprobust._genesets.contest import DIRECTIONS
from droprobust._io import parameters
from droprobust._io.columns import column
from droprobust._io.tables import to_tsv
from droprobust._messages import logger
from droprobust._model.statistics import TESTS

Options = dict[str, Any]
# Each output's file name, and what makes its table or draws its figure.
Outputs = dict[str, Callable[..., Any]]

MANIFEST = "droprobust.json"
BUNDLED_SETS = "go_bp"
DEMO: Options = {
    "groupby": "bulk_labels",
    "group": "CD14+ Monocyte",
    "reference": "Dendritic",
    "size_factors": "n_counts",
    "gene_sets": BUNDLED_SETS,
}


def _flag(metavar: str | None, explanation: str, **options: Any) -> Options:
    return {"help": explanation, **({"metavar": metavar} if metavar else {}), **options}


# The arguments of each `dr.tl` function. A flag that is not given is not passed, so Python's defaults hold.
FIT_FLAGS = {
    "groupby": _flag("COLUMN", "the obs column that holds the groups", required=True),
    "group": _flag("LEVEL", "the numerator of the fold change; alone, against the rest"),
    "reference": _flag("LEVEL", "the denominator"),
    "covariates": _flag("COLUMN", "obs columns to adjust for", nargs="+", action="extend"),
    "design": _flag("FORMULA", "a formula in place of covariates, such as '~ condition * sex'"),
    "pseudobulk": _flag("COLUMN", "sum cells by this column and the group"),
    "layer": _flag("NAME", "the layer of raw counts, if not X"),
    "mask_obs": _flag("COLUMN", "a boolean obs column: the cells to use"),
    "mask_var": _flag("COLUMN", "a boolean var column: the genes to use"),
    "min_cells": _flag("N", "test genes seen in this many cells", type=int),
    "size_factors": _flag("COLUMN", "an obs column, in place of total counts"),
    "pseudocount": _flag("X", "the count of one made-up cell in each group", type=float),
    "test": _flag("TEST", ", ".join(TESTS), choices=list(TESTS)),
    "fdr": _flag("X", "the Benjamini-Hochberg level", type=float),
    "lfc_null": _flag("X", "test whether the size of log2 fold change exceeds this", type=float),
    "allow_fractional": _flag(None, "accept counts that are not whole", action="store_true"),
}
GENE_FLAGS = {
    "outcomes": _flag("NAME", ", ".join([*OUTCOMES, *PAIRS]), nargs="+", action="extend"),
    "max_fraction": _flag("X", "the largest share of cells, or of levels, to drop", type=float),
    "lfc_threshold": _flag("X", "the size of log2 fold change that counts as large", type=float),
    "verify": _flag(
        None, "prove each flip by a refit, or only predict", action=argparse.BooleanOptionalAction
    ),
}
SET_FLAGS = {
    "gene_sets": _flag("FILE", f"a GMT file or a two-column table; or {BUNDLED_SETS}, for human GO:BP"),
    "gene_symbols": _flag("COLUMN", "the var column of the names used in the sets"),
    "gene_info": _flag("FILE", "an NCBI gene_info file, to match aliases and IDs"),
    "directions": _flag(None, "which genes to test for enrichment", nargs="+", choices=list(DIRECTIONS)),
    "k": _flag("N", "budgets, in cells", type=int, nargs="+", action="extend"),
    "n_top": _flag("N", "how many sets are the top", type=int),
    "min_size": _flag("N", "the fewest tested genes in a set", type=int),
    "max_size": _flag("N", "the most tested genes in a set", type=int),
    "method": _flag(None, "how to search", choices=list(METHODS)),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"droprobust: error: {message} (see `{self.prog} --help`)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="droprobust", description=dr.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"droprobust {dr.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    add_command = partial(commands.add_parser, allow_abbrev=False, argument_default=argparse.SUPPRESS)
    demo = add_command("demo", help="audit the bundled blood cells, with GO gene sets")
    demo.add_argument("--out", metavar="DIR", default="droprobust-demo", help="default: %(default)s")
    audit = add_command(
        "audit", help="audit a file of raw counts", epilog="Defaults are those of dr.tl in Python."
    )
    audit.add_argument("data", metavar="DATA", help="an .h5ad file or a .zarr store")
    audit.add_argument("--out", metavar="DIR", required=True, help="the folder for tables and figures")
    audit.add_argument("--backed", action="store_true", help="read the counts from disk, a piece at a time")
    audit.add_argument(
        "--drop-by", metavar="COLUMN", help="also drop this column's levels whole, such as donors"
    )
    for title, flags in {"the fit": FIT_FLAGS, "genes": GENE_FLAGS, "gene sets": SET_FLAGS}.items():
        group = audit.add_argument_group(title)
        for name, options in flags.items():
            group.add_argument(f"--{name.replace('_', '-')}", **options)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = vars(_parser().parse_args(argv))
    try:
        with _plain_messages():
            _run(DEMO | options if options["command"] == "demo" else options)
    except KeyboardInterrupt:
        _report("interrupted")
        return 130
    except Exception as error:
        expected = isinstance(error, ValueError | OSError | MemoryError) and str(error)
        _report(f"error: {error}" if expected else f"error: {type(error).__name__}: {error}")
        return 1
    return 0


def _report(message: str) -> None:
    print("droprobust:", *message.split(), file=sys.stderr)


@contextmanager
def _plain_messages() -> Iterator[None]:
    handler, level = logging.StreamHandler(), logger.level
    handler.setFormatter(logging.Formatter("droprobust: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", FutureWarning)
            warnings.showwarning = lambda message, *_, **__: _report(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _run(options: Options) -> None:
    _check_options(options)
    out, outputs = Path(options["out"]), _outputs(options)
    earlier = _earlier_files(out)
    _protect_inputs(options, out, [*outputs, *earlier, MANIFEST])
    gene_sets = options.get("gene_sets")
    if gene_sets is not None:
        gene_sets = dr.datasets.go_bp() if gene_sets == BUNDLED_SETS else dr.read_gmt(gene_sets)
    with ExitStack() as stack:
        out.mkdir(parents=True, exist_ok=True)
        staging = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".droprobust-", dir=out)))
        adata = _read(Path(options["data"]), options, stack) if "data" in options else dr.datasets.pbmc68k()
        _analyse(adata, gene_sets, options)
        logger.info("Writing tables and figures to %s.", out)
        written = [name for name, make in outputs.items() if _write(make(adata), staging / name)]
        manifest = {"version": dr.__version__, "options": options, "files": written}
        (staging / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
        # In this order, the folder never mixes two runs, and the manifest lists whatever is in it.
        for name in earlier:
            (out / name).unlink(missing_ok=True)
        for name in MANIFEST, *written:
            (staging / name).replace(out / name)
    _print_summary(adata, options)


def _check_options(options: Options) -> None:
    """Refuse now what would otherwise fail after long work."""
    select_outcomes(options.get("outcomes"))
    if "max_fraction" in options:
        parameters.number("--max-fraction", options["max_fraction"], 0, 1, open_ends=True)
    if "lfc_threshold" in options:
        parameters.number("--lfc-threshold", options["lfc_threshold"], open_ends=True)
    for name in _given(options, SET_FLAGS):
        flag = f"--{name.replace('_', '-')}"
        if "gene_sets" not in options:
            raise ValueError(f"{flag} needs --gene-sets.")
        if SET_FLAGS[name].get("type") is int:
            parameters.whole_number(flag, min(options["k"]) if name == "k" else options[name], 1)
    for path in _inputs(options):
        if not path.exists():
            raise FileNotFoundError(f"There is no file {path}.")


def _given(options: Options, flags: Mapping[str, Any]) -> Options:
    return {name: options[name] for name in flags if name in options}


def _inputs(options: Options) -> list[Path]:
    files = {name: options.get(name) for name in ("data", "gene_sets", "gene_info")}
    return [
        Path(path)
        for name, path in files.items()
        if path is not None and (name, path) != ("gene_sets", BUNDLED_SETS)
    ]


def _units(options: Options) -> list[str | None]:
    return [None, options["drop_by"]] if "drop_by" in options else [None]


def _earlier_files(out: Path) -> list[str]:
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out {out} is a file. Name a folder.")
    if not (out / MANIFEST).exists():
        return []
    try:
        listed = json.loads((out / MANIFEST).read_text(encoding="utf-8"))["files"]
        return [name for name in listed if re.fullmatch(r"[\w-]+\.(tsv|png)", name)]
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{out / MANIFEST} is not the record of a run. Move it, or choose another --out."
        ) from None


def _protect_inputs(options: Options, out: Path, names: list[str]) -> None:
    targets = [out / name for name in names if (out / name).exists()]
    for path in _inputs(options):
        if out.resolve().is_relative_to(path.resolve()) or any(map(path.samefile, targets)):
            raise ValueError(f"Writing to {out} would change the input {path}. Choose another --out.")
    for target in filter(Path.is_dir, targets):
        raise IsADirectoryError(f"{target} is a folder. Move it, or choose another --out.")


def _read(path: Path, options: Options, stack: ExitStack) -> ad.AnnData:
    """Read the annotations and the count matrices, and nothing else that the file holds."""
    import h5py
    import zarr

    root: Any
    try:
        root = zarr.open_group(path, mode="r") if path.is_dir() else stack.enter_context(h5py.File(path, "r"))
        obs, var = (ad.io.read_elem(root[name]) for name in ("obs", "var"))
    except Exception as error:
        raise ValueError(f"Cannot read {path} as an AnnData in .h5ad or .zarr format: {error}") from error

    def matrix(name: str) -> Any:
        wanted = name == (f"layers/{options['layer']}" if "layer" in options else "X")
        if wanted and not options.get("backed"):
            return ad.io.read_elem(root[name])
        return root[name] if hasattr(root[name], "shape") else ad.io.sparse_dataset(root[name])

    layers = {name: matrix(f"layers/{name}") for name in root.get("layers", ())}
    return ad.AnnData(matrix("X") if "X" in root else None, obs=obs, var=var, layers=layers)


def _analyse(adata: ad.AnnData, gene_sets: pd.DataFrame | None, options: Options) -> None:
    if "drop_by" in options:
        column(adata.obs, options["drop_by"])
    if "gene_symbols" in options:
        column(adata.var, options["gene_symbols"], "var")
    dr.tl.de_fit(adata, **_given(options, FIT_FLAGS))
    # The quicker steps, and those with more to refuse, come first.
    for drop_by in reversed(_units(options)):
        noun = "cells" if drop_by is None else f"levels of {drop_by!r}"
        if gene_sets is not None:
            logger.info("Searching for %s that displace the top gene sets.", noun)
            own: Options = {"gene_sets": gene_sets} | ({} if drop_by is None else {"k": None})
            dr.tl.gsea_robustness(adata, **_given(options, SET_FLAGS) | own, drop_by=drop_by)
        logger.info("Searching for %s that flip each gene.", noun)
        dr.tl.drop_robustness(adata, **_given(options, GENE_FLAGS), drop_by=drop_by)


def _outputs(options: Options) -> Outputs:
    outcomes = select_outcomes(options.get("outcomes"))
    headline = "flip_significance" if set(outcomes) & set(PAIRS["flip_significance"]) else outcomes[0]
    figure = partial(partial, show=False)
    outputs: Outputs = {
        "de.tsv": lambda adata: dr.get.de_df(adata).rename_axis("gene"),
        "cells.tsv": dr.get.cells_df,
        "diagnostics.png": figure(dr.pl.diagnostics),
    }
    for drop_by in _units(options):
        own: Outputs = {
            "summary.tsv": dr.get.summary,
            "robustness.tsv": dr.get.robustness_df,
            "volcano.png": figure(dr.pl.volcano, outcome=headline),
            "volcano_all.png": figure(dr.pl.volcano, outcome="all", labels=0),
            "robustness_curve.png": figure(dr.pl.robustness_curve),
        }
        if drop_by is not None:
            own |= {"influence.tsv": dr.get.donor_df, "influence.png": figure(dr.pl.donor_influence)}
        if "gene_sets" in options:
            own |= {
                "gsea.tsv": dr.get.gsea_df,
                "gsea_sets.tsv": dr.get.gsea_sets_df,
                "gsea_ranks.tsv": partial(_by_search, dr.get.gsea_ranks),
                "gsea_cells.tsv": partial(_by_search, _dropped_cells),
            }
            for direction in options.get("directions", DIRECTIONS):
                own[f"rank_shift_{direction}.png"] = figure(dr.pl.rank_shift, direction=direction)
        suffix = "" if drop_by is None else "_by_" + re.sub(r"[^\w-]", "_", drop_by)[:40]
        outputs |= {
            name.replace(".", f"{suffix}."): partial(make, drop_by=drop_by) for name, make in own.items()
        }
    return outputs


def _dropped_cells(adata: ad.AnnData, direction: str, k: int, *, drop_by: str | None) -> pd.DataFrame:
    found = dr.get.gsea_cells(adata, direction, k, drop_by=drop_by, as_positions=True).to_numpy()
    return pd.DataFrame({"cell_position": found}, adata.obs_names[found].rename("cell"))


def _by_search(
    table: Callable[..., pd.DataFrame], adata: ad.AnnData, drop_by: str | None
) -> pd.DataFrame | None:
    """Stack a table over the directions that have a ranking, and their budgets."""
    searches = dr.get.gsea_df(adata, drop_by=drop_by).query("status != 'no_targets'")
    tables = {
        (row.direction, row.k): table(adata, row.direction, row.k, drop_by=drop_by)
        for row in searches.itertuples()
    }
    return pd.concat(tables, names=["direction", "k"]) if tables else None


def _write(made: Any, path: Path) -> bool:
    import matplotlib.pyplot as plt

    if isinstance(made, pd.DataFrame):
        path.write_text(
            to_tsv(made.reset_index(drop=made.index.names == [None])), encoding="utf-8", newline=""
        )
    elif made is not None:
        figure = (made[0] if isinstance(made, list) else made).figure
        try:
            figure.savefig(path, dpi=150)
        finally:
            plt.close(figure)
    return made is not None


def _print_summary(adata: ad.AnnData, options: Options) -> None:
    for drop_by in _units(options):
        noun = "cells" if drop_by is None else f"levels of {drop_by}"
        tables = {f"Genes that flip when {noun} are dropped": dr.get.summary(adata, drop_by=drop_by)}
        if "gene_sets" in options:
            searches = dr.get.gsea_df(adata, drop_by=drop_by).set_index("direction")
            tables[f"Top gene sets displaced when {noun} are dropped"] = searches
        for title, table in tables.items():
            print(
                f"\n{title}\n{table.to_string(float_format='{:.0f}'.format, na_rep='-', index_names=False)}"
            )

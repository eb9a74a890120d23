from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from droprobust import get
from droprobust.pl import _canvas as canvas
from droprobust.pl import _text as text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def gene(
    adata: AnnData,
    gene: str | int,
    outcome: str = "flip_significance",
    *,
    drop_by: str | None = None,
    key: str = "dr",
    show: bool | None = None,
) -> list[Axes]:
    """Draw one gene's counts by group with the cells that flip it marked, and its effect without them.

    Bars span as many standard errors as the cutoff for significance, so that under a Wald test against 0 they
    reach 0 unless the gene is significant. Where no flip was found, no cell is marked.

    Parameters
    ----------
    adata
        An AnnData audited by :func:`droprobust.tl.drop_robustness`, and as it was fitted.
    gene
        A name, or a position in ``var``.
    outcome
        One outcome, or a pair's name for the one of the two that applies.
    drop_by
        Mark the cells of this column's levels that flip it.
    key
        The analysis.
    show
        Whether to show the figure. By default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes of the counts, and of the effect.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(300, 200)
    >>> dr.tl.de_fit(adata, "condition")
    >>> dr.tl.drop_robustness(adata, max_fraction=0.02)
    >>> counts, effect = dr.pl.gene(adata, adata.var_names[adata.var["planted"]][0], show=False)
    >>> counts.get_ylabel()
    'Count / size factor'
    """
    path = get.weight_path_df(adata, gene, outcome, n_steps=1, drop_by=drop_by, key=key)
    cells, settings = get.cells_df(adata, gene, key=key), get.settings(adata, drop_by=drop_by, key=key)
    cells = cells[cells["group"].isin([settings["reference"], settings["group"]])]
    end, marked = path.iloc[-1], np.zeros(len(cells), bool)
    if end["flip_found"]:
        dropped = get.cells_to_drop(adata, gene, outcome, drop_by=drop_by, as_positions=True, key=key)
        marked = np.isin(cells["cell_position"], dropped)
    axes = canvas.panels(2, (3.2, 3.8), width_ratios=[3, 2])
    _draw_counts(axes[0], cells, marked, (settings["reference"], settings["group"]))
    canvas.label(axes[1], "", y=text.wrapped(text.effect_name(settings), 44))
    _draw_effect(axes[1], path if end["flip_found"] else path.head(1), settings["stat_cutoff"])
    canvas.label(axes[0], "", y="Normalised value" if "log_base" in settings else "Count / size factor")
    canvas.headline(axes[0], text.path_title(end, settings["robustness"], drop_by))
    canvas.finish(show)
    return axes


def _draw_counts(ax: Axes, cells: pd.DataFrame, marked: np.ndarray, groups: tuple[str, str]) -> None:
    side = (cells["group"] == groups[1]).to_numpy().astype(int)
    x = side + np.random.default_rng(0).uniform(-0.33, 0.33, len(cells))
    y = (cells["count"] / cells["size_factor"]).to_numpy()
    colours = np.array(canvas.GROUP_COLOURS)[side[~marked]]
    ax.scatter(x[~marked], y[~marked], color=colours, alpha=0.7, **canvas.dots(len(cells)))
    size = 26 if marked.sum() <= 50 else 9
    ax.scatter(x[marked], y[marked], s=size, color="black", marker="x", linewidths=size / 22)
    top = 1.3 * max(y.max(), 1)
    ax.set_yscale("asinh", linear_width=1)
    canvas.round_ticks(ax.yaxis, top, zero=True)
    names = [
        f"{text.wrapped(name, 22)}\n{(y[side == at] > 0).sum():,} of {(side == at).sum():,} non-zero"
        + (f"\n× {marked[side == at].sum():,} to drop" if marked.any() else "")
        for at, name in enumerate(groups)
    ]
    ax.set_xticks([0, 1], [text.literal(name) for name in names])
    ax.set(xlim=(-0.5, 1.5), ylim=(-0.1, top))


def _draw_effect(ax: Axes, ends: pd.DataFrame, cutoff: float) -> None:
    outcome, bound = ends["outcome"].iloc[0], ends["bound"].iloc[0]
    names = ["before", "after"][: len(ends)]
    ax.errorbar(range(len(ends)), ends["log2fc"], cutoff * ends["se"], fmt="o", color=canvas.DARK, capsize=3)
    ax.axhline(0, color=canvas.GREY, linewidth=0.7)
    if outcome.endswith("threshold"):
        ax.axhline(bound, **canvas.GUIDE)
    if outcome.endswith("significance"):
        names = [
            f"{name}\nstat {value:.2f}" for name, value in zip(names, ends["value_refitted"], strict=True)
        ]
    ax.set_title(f"Bars: ± {cutoff:.2f} SE, the cutoff on stat", fontsize=canvas.SMALL)
    ax.set_xticks(range(len(ends)), names)
    ax.set_xlim(-0.6, len(ends) - 0.4)

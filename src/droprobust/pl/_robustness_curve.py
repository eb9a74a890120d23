from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from droprobust import get
from droprobust.pl import _canvas as canvas
from droprobust.pl import _text as text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


STYLES = {
    "flip_sign": (canvas.GREEN, "-.", "s"),
    "shrink_below_threshold": (canvas.ORANGE, "--", "v"),
    "increase_above_threshold": (canvas.SKY, "--", "^"),
    "erase_significance": (canvas.VERMILION, "-", "o"),
    "bestow_significance": (canvas.BLUE, "-", "D"),
    "flip_sign_with_significance": (canvas.PURPLE, ":", "X"),
}


def robustness_curve(
    adata: AnnData,
    outcome: str | Iterable[str] | None = None,
    *,
    drop_by: str | None = None,
    key: str = "dr",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Draw the share of results that flip, against the number of cells dropped.

    Each gene is flipped by its own cells: no single set flips them all.

    Parameters
    ----------
    adata
        An AnnData audited by :func:`droprobust.tl.drop_robustness`.
    outcome
        One outcome, a pair's name or a list; by default all that were audited.
    drop_by
        Show the results for this column's levels and not for cells.
    key
        The analysis.
    ax
        The axes to draw on.
    show
        Whether to show the figure. By default as ``scanpy.settings.autoshow`` says, unless ``ax`` is given.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(300, 200)
    >>> dr.tl.de_fit(adata, "condition")
    >>> dr.tl.drop_robustness(adata, max_fraction=0.02)
    >>> len(dr.pl.robustness_curve(adata, "flip_significance", show=False).lines)
    2
    """
    table = get.robustness_df(adata, outcome, drop_by=drop_by, key=key)
    audit = get.settings(adata, drop_by=drop_by, key=key)["robustness"]
    panel, budget, basis = canvas.panel(ax, (7, 3.6)), audit["budget"], text.basis(audit)
    sizes, curves = np.arange(1, budget + 1), []
    for name, (colour, dashes, marker) in STYLES.items():
        counts = np.sort(table.loc[table["outcome"] == name, f"n_{basis}"])
        if len(counts):
            curves += panel.step(
                sizes,
                100 * np.searchsorted(counts, sizes, side="right") / len(counts),
                where="post",
                color=colour,
                linestyle=dashes,
                linewidth=1.6,
                marker=marker if budget <= 10 else "",
                fillstyle="none",
                label=f"{text.outcome_title(name)} ({len(counts):,})",
            )
    panel.set_xscale("log")
    canvas.round_ticks(panel.xaxis, budget)
    panel.set(xlim=(0.9, 1.1 * budget), ylim=(-2, 102))
    x = f"Dropped, out of {text.counted(audit['n_units'], drop_by)}"
    canvas.label(panel, f"Results that flip ({basis})", x, "Share of genes (%)")
    if table.empty:
        canvas.say(panel, "The outcome applies to no gene.")
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if ax is None else {"loc": "best"}
    canvas.legend(panel, curves, title="Outcome (genes it applies to)", alignment="left", **place)
    canvas.finish(show, ax)
    return panel

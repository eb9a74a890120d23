from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from droprobust import get
from droprobust._diagnosis.catalogue import FLAGS, NOT_AUDITED, OF_AUDITED_GENES, VERDICTS
from droprobust.pl import _canvas as canvas
from droprobust.pl import _text as text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def overview(adata: AnnData, *, key: str = "dr", show: bool | None = None) -> Axes:
    """Draw a bar for each comparison: the share of its significant genes under each verdict.

    Parameters
    ----------
    adata
        An AnnData after :func:`droprobust.tl.audit` or :func:`droprobust.tl.diagnose`.
    key
        The audit, or a single analysis.
    show
        Whether to show the figure. By default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(600, 200)
    >>> dr.tl.audit(adata, "condition")
    >>> dr.pl.overview(adata, show=False).get_yticklabels()[0].get_text()
    'treated vs control'
    """
    table = get.comparisons_df(adata, key=key)
    table[NOT_AUDITED] = table["n_significant"] - table[[verdict.name for verdict in OF_AUDITED_GENES]].sum(
        axis=1
    )
    ax, rows = canvas.panel(None, (7.5, 1.35 + 0.3 * len(table))), np.arange(len(table))
    left, handles = np.zeros(len(table)), []
    for verdict in VERDICTS:
        if table[verdict.name].any():
            share = 100 * (table[verdict.name] / table["n_significant"].clip(lower=1)).to_numpy()
            ax.barh(rows, share, 0.72, left, color=verdict.colour, label=verdict.name)
            left += share
            handles.append(
                canvas.swatch(f"{verdict.label} ({table[verdict.name].sum():,})", verdict.colour, marker="s")
            )
    for row, n_flagged, n_genes in zip(
        rows.tolist(), table[FLAGS].sum(axis=1), table["n_significant"], strict=True
    ):
        words = f"{n_flagged:,} of {n_genes:,} flagged" if n_genes else "no significant gene"
        ax.text(101.5 if n_genes else 1.5, row, words, va="center", fontsize=canvas.SMALL)
    ax.set_yticks(rows, [text.literal(text.wrapped(title, 36)) for title in table["title"]])
    ax.set(xlim=(0, 100), ylim=(len(table) - 0.4, -0.6))
    canvas.label(ax, "", "Share of the significant genes (%)")
    canvas.legend_below([ax], handles)
    canvas.finish(show)
    return ax

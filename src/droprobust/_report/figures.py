"""Figures as images inside the page."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from droprobust import pl
from droprobust._diagnosis.catalogue import FLAGS
from droprobust._diagnosis.checks.donors import Donors
from droprobust._diagnosis.checks.few_cells import FewCells
from droprobust._messages import InputError
from droprobust._store.stored import OF_DIAGNOSIS
from droprobust._wording.comparison import Comparison
from droprobust._wording.reasons import reasons_for

DPI, N_COLOURS = 130, 64


class Figure(NamedTuple):
    """A gene's figure, or none, and what to say under it."""

    image: str
    caption: str


def as_image(draw: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    """Return a figure as a PNG in base 64. A small palette makes it a third of the size."""
    import matplotlib.pyplot as plt
    from PIL import Image

    with plt.ioff():
        axes = draw(*arguments, **options, show=False)
    figure, drawn, packed = (axes[0] if isinstance(axes, list) else axes).figure, io.BytesIO(), io.BytesIO()
    try:
        figure.savefig(
            drawn,
            format="png",
            dpi=DPI,
            facecolor="white",
            transparent=False,
            pil_kwargs={"compress_level": 0},
        )
    finally:
        plt.close(figure)
    Image.open(drawn).convert("RGB").quantize(N_COLOURS, Image.Quantize.MAXCOVERAGE).save(packed, "png")
    return base64.b64encode(packed.getvalue()).decode()


def worst_genes(adata: AnnData, comparison: Comparison, n: int) -> list[Figure]:
    """Draw the most significant genes of each flagged verdict, in turn."""
    flagged = comparison.with_verdict(*FLAGS)
    turn = flagged.groupby("verdict").cumcount().to_numpy()
    carried = comparison.findings[FewCells].carried
    drawn = []
    for gene in flagged.iloc[np.sort(np.argsort(turn, kind="stable")[:n])].itertuples():
        by_cells = gene.verdict == "few_cells"
        try:
            image = as_image(
                pl.gene,
                adata,
                gene.gene_position,
                carried[gene.at] if by_cells else "erase_significance",
                drop_by=None if by_cells else comparison.findings[Donors].column,
                key=comparison.stored.key + OF_DIAGNOSIS,
            )
        except InputError as error:
            return [Figure("", f"The genes cannot be drawn. {error}")]
        drawn.append(Figure(image, f"{gene.gene}. {reasons_for(comparison, flagged.loc[[gene.Index]])[0]}"))
    return drawn

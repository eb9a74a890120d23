from anndata import AnnData

from droprobust._wording.conclusions import conclusions_of


def conclusions(adata: AnnData, *, key: str = "dr") -> str:
    """Say in plain words which genes, cells and donors deserve a look, and what to do next.

    Parameters
    ----------
    adata
        An AnnData after :func:`droprobust.tl.diagnose` or :func:`droprobust.tl.audit`.
    key
        The analysis. Under a key of ``audit``, the text covers every comparison.

    Returns
    -------
    At most ten sentences, a line each; one where nothing stands out.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(600, 200)
    >>> dr.tl.de_fit(adata, "condition")
    >>> dr.tl.diagnose(adata, donor="donor")
    >>> dr.get.conclusions(adata).startswith("Nothing stands out")
    True
    """
    return "\n".join(conclusions_of(adata, key))

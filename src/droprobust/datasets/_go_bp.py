"""The Gene Ontology's Biological Process terms for human genes."""

import gzip
import json
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd


def go_bp() -> pd.DataFrame:
    """Load human Gene Ontology Biological Process gene sets.

    A term holds the genes annotated to it or to any term below it, on any evidence. The ontology is release
    2022-07-01 and the annotations are those of NCBI Gene on 2022-09-12, by way of Bioconductor 3.16's GO.db
    and org.Hs.eg.db. The data are © the Gene Ontology Consortium (https://geneontology.org), under
    `CC BY 4.0 <https://creativecommons.org/licenses/by/4.0/>`_.

    Returns
    -------
    A row for each gene of each term: the term's name in ``source`` and the gene's symbol in ``target``.
    ``attrs`` has the ``release``, ``annotation_date``, ``license`` and ``credit``.

    Examples
    --------
    >>> import droprobust as dr
    >>> net = dr.datasets.go_bp()
    >>> net.head(2)
                                 source target
    0  mitochondrial genome maintenance   AKT3
    1  mitochondrial genome maintenance   DNA2
    >>> net.attrs["release"], net.attrs["license"]
    ('2022-07-01', 'CC BY 4.0')
    """
    stored = json.loads(gzip.decompress(files(__package__).joinpath("data/go_bp.json.gz").read_bytes()))

    # The file lists under each term only the genes that its children do not supply.
    @cache
    def members(term: int) -> frozenset[int]:
        return frozenset(stored["own_genes"][term]).union(*map(members, stored["children"][term]))

    genes = [np.sort(np.fromiter(members(term), np.int32)) for term in range(len(stored["terms"]))]
    members.cache_clear()
    net = pd.DataFrame(
        {
            "source": pd.Index(stored["terms"]).repeat([len(term) for term in genes]),
            "target": pd.Index(stored["symbols"])[np.concatenate(genes)],
        }
    )
    net.attrs = stored["provenance"]
    return net

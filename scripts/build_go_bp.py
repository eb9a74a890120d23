"""Build the data file behind ``droprobust.datasets.go_bp``.

    apt-get install r-bioc-org.hs.eg.db r-bioc-go.db
    python scripts/build_go_bp.py

R is not run: both packages are SQLite files. After a rebuild from newer packages, update the dates in the
NOTICE beside the data and in the docstring of ``go_bp``.
"""

import argparse
import gzip
import json
import sqlite3
from collections import defaultdict
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any

OUTPUT = Path(__file__).resolve().parents[1] / "src/droprobust/datasets/data/go_bp.json.gz"


def query(database: Path, sql: str) -> list[Any]:
    if not database.exists():
        raise SystemExit(f"{database} is missing. Install r-bioc-org.hs.eg.db and r-bioc-go.db.")
    with closing(sqlite3.connect(f"{database.resolve().as_uri()}?mode=ro", uri=True)) as connection:
        return connection.execute(sql).fetchall()


def provenance(annotations: Path, ontology: Path) -> dict[str, str]:
    release = dict(query(ontology, "SELECT name, value FROM metadata"))["GOSOURCEDATE"]
    annotated = dict(query(annotations, "SELECT name, value FROM metadata"))["GOEGSOURCEDATE"]
    return {
        "release": release,
        "annotation_date": datetime.strptime(annotated, "%Y-%b%d").date().isoformat(),
        "license": "CC BY 4.0",
        "credit": "Gene Ontology Consortium (geneontology.org), via Bioconductor's GO.db and org.Hs.eg.db",
    }


def build(annotations: Path, ontology: Path) -> dict[str, Any]:
    """List under each term its children and the genes that they lack, a tenth of all the entries."""
    names = dict(query(ontology, "SELECT go_id, term FROM go_term WHERE ontology = 'BP'"))
    genes = defaultdict(set)
    for term, symbol in query(annotations, "SELECT go_id, symbol FROM go_bp_all JOIN gene_info USING (_id)"):
        if term in names:
            genes[term].add(symbol)
    terms = {term: i for i, term in enumerate(sorted(genes))}
    symbols = {symbol: i for i, symbol in enumerate(sorted(set().union(*genes.values())))}

    children = defaultdict(set)
    links = """SELECT child.go_id, parent.go_id FROM go_bp_parents AS link
        JOIN go_term AS child ON child._id = link._id
        JOIN go_term AS parent ON parent._id = link._parent_id"""
    for child, parent in query(ontology, links):
        # The subset test makes the expansion equal go_bp_all, whichever kinds of link that followed.
        if child in terms and parent in terms and genes[child] <= genes[parent]:
            children[parent].add(child)
    own_genes = [genes[term].difference(*(genes[child] for child in children[term])) for term in terms]
    return {
        "provenance": provenance(annotations, ontology),
        "terms": [names[term] for term in terms],
        "symbols": list(symbols),
        "children": [sorted(terms[child] for child in children[term]) for term in terms],
        "own_genes": [sorted(symbols[symbol] for symbol in own) for own in own_genes],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--library", type=Path, default="/usr/lib/R/site-library", help="R's package folder")
    library = parser.parse_args().library
    stored = build(library / "org.Hs.eg.db/extdata/org.Hs.eg.sqlite", library / "GO.db/extdata/GO.sqlite")
    # Without a timestamp, the same packages give the same bytes.
    OUTPUT.write_bytes(gzip.compress(json.dumps(stored, separators=(",", ":")).encode(), mtime=0))
    print(f"{OUTPUT.name}: {len(stored['terms'])} terms, {OUTPUT.stat().st_size} bytes")


if __name__ == "__main__":
    main()

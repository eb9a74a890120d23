"""Work out which fields of a gene-set file are names, descriptions and genes."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from itertools import chain
from typing import Literal

from droprobust._messages import examples, logger, warn
from droprobust._set_files.delimited import LineError, Row

Layout = Literal["gmt", "no_description", "pairs"]

WEIGHT = re.compile(r",\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")

# Column titles, as lower-case letters only and in order of preference.
_SET_TITLES = """source gsname geneset genesetname set setname term termname pathway pathwayname signature
    celltype module name genesets sets terms pathways""".split()  # noqa: SIM905
_GENE_TITLES = """target genesymbol symbol hgncsymbol gene genename geneid entrez entrezid entrezgene ensembl
    ensemblid ensemblgene marker member feature targets genesymbols symbols genes markers members
    """.split()  # noqa: SIM905
_PLACEHOLDERS = {"", "-", ".", "na", "n/a", "nan", "null", "none", "blank", "desc", "description", "custom"}
_PROSE_OR_ACCESSION = re.compile(r".*(\s|://).*|GO:\d+|R-[A-Z]{3}-\d+|WP\d+|hsa\d{5}|KEGG|GO", re.DOTALL)
_MOST_TITLE_ROWS = 20


def to_sets(rows: list[Row], layout: Layout | None) -> list[Row]:
    """Reduce each row to a set's name followed by its genes."""
    if (header := _find_header(rows)) is not None:
        titles = rows[header]
        rows = _without_notes([row for row in rows[header + 1 :] if row.fields != titles.fields])
        if layout in (None, "pairs") and (pairs := _by_titles(titles, rows)) is not None:
            return pairs
    rows = _without_notes(rows)
    if not rows:
        return []
    layout = layout or _infer_layout(rows)
    if layout == "gmt":
        return [Row(line, [fields[0], *fields[2:]]) for line, fields in rows]
    return [Row(line, fields[:2]) for line, fields in rows] if layout == "pairs" else rows


def _title(field: str) -> str:
    return re.sub(r"[\W_]", "", field).lower()


def _find_header(rows: list[Row]) -> int | None:
    """Return the position of the row of column titles, if there is one."""
    half_titled = None
    for i, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        titles = [_title(field) for field in row.fields]
        has_set, has_gene = (any(title in known for title in titles) for known in (_SET_TITLES, _GENE_TITLES))
        if (has_set and has_gene) or titles[:2] == ["name", "description"]:
            return i
        if has_gene and len(titles) == 2 and "".join(titles).isalpha() and _names_no_set(row, rows):
            half_titled = i
        # A stray comma may split a title in two or three, but what is longer is data.
        if len(titles) > 3 or sum(len(above.fields) > 1 for above in rows[: i + 1]) > 3:
            break
    return half_titled


def _names_no_set(row: Row, rows: list[Row]) -> bool:
    return all(other.fields[0] != row.fields[0] or other.fields == row.fields for other in rows)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop titles and comments, and say so where a lone field may have been meant as a set."""
    first = next((row.line for row in rows if len(row.fields) > 1), 0)
    lone = [row for row in rows if len(row.fields) == 1 and row.line > first and row.fields[0][0] != "#"]
    if lone and first:
        warn(
            f"Skipped {len(lone)} line(s) with a single field and so no genes, "
            f"first line {lone[0].line}: {lone[0].fields[0][:60]!r}."
        )
    return [row for row in rows if len(row.fields) > 1]


def _by_titles(header: Row, rows: list[Row]) -> list[Row] | None:
    """Pick the two titled columns, or return None where the header tops one set a row."""
    titles = [_title(field) for field in header.fields]
    if all(len(row.fields) == len(titles) + 1 and row.fields[0].isdigit() for row in rows):
        titles.insert(0, "")  # R gives its column of row numbers no title.
    gene = next((titles.index(title) for title in _GENE_TITLES if title in titles), None)
    if gene is None:
        return None
    name = next((titles.index(title) for title in _SET_TITLES if title in titles), 1 - gene)
    longer = [row for row in rows if len(row.fields) > len(titles)]
    if name == 0 and (titles.count(titles[gene]) > 1 or (longer and titles[gene].endswith("s"))):
        return None
    if longer:
        raise LineError(
            longer[0].line,
            f"there are {len(longer[0].fields)} fields under {len(titles)} column titles. "
            "Quote names that hold the separator; if each line is a whole set, remove the titles.",
        )
    padded = (Row(line, fields + [""] * len(titles)) for line, fields in rows)
    return [Row(line, [fields[name], fields[gene]]) for line, fields in padded]


def _infer_layout(rows: list[Row]) -> Layout:
    widths = Counter(len(row.fields) for row in rows)
    if set(widths) == {2}:
        _refuse_unknown_header(rows)
        return "pairs"
    if max(widths) <= 3 or widths[2] > len(rows) / 2:
        _refuse_untitled_table(rows)
    return _layout_from_second_fields(rows)


def _refuse_unknown_header(rows: list[Row]) -> None:
    (line, (name, gene)), rest = rows[0], rows[1:]
    genes = {row.fields[1] for row in rest}
    if rest and all(row.fields[0] != name for row in rest) and not _gene_test(genes)(gene):
        raise LineError(
            line,
            f"{name!r} and {gene!r} may be column titles, or a set and its gene. "
            "Title the columns 'source' and 'target', or use read_gmt(path, layout='pairs') for data.",
        )


def _refuse_untitled_table(rows: list[Row]) -> None:
    """Refuse pairs with a third column, which would pass for a GMT file of one-gene sets."""
    if all(_is_plain_description(row) for row in rows):
        return
    wide = next(row for row in rows if len(row.fields) > 2)
    if len({row.fields[0] for row in rows}) < len(rows) or re.fullmatch(r"-?\d+[.,]\d+", wide.fields[2]):
        raise LineError(
            wide.line,
            f"{examples(wide.fields)} looks like a row of a table with more than two columns. "
            "Add a header that titles the sets 'source' and the genes 'target', quote names that hold the "
            "separator, or use read_gmt(path, layout='gmt') if each line is a name, a description and genes.",
        )


def _is_plain_description(row: Row) -> bool:
    name, second = row.fields[:2]
    return second == name or second.lower() in _PLACEHOLDERS or bool(_PROSE_OR_ACCESSION.fullmatch(second))


def _layout_from_second_fields(rows: list[Row]) -> Layout:
    """Decide, for the whole file, whether the second field is a description or the first gene."""
    unclear = [row for row in rows if not _is_plain_description(row)]
    if not unclear:
        return "gmt"
    occurrences = Counter(chain.from_iterable(row.fields[2:] for row in rows))
    genes = {WEIGHT.sub("", gene) for gene in occurrences} - {""}
    could_be_gene = _gene_test(genes)
    seconds = {row.line: WEIGHT.sub("", row.fields[1]) for row in unclear}
    possible = [row for row in unclear if could_be_gene(seconds[row.line])]
    seen = [row for row in possible if seconds[row.line] in genes]

    if not seen:
        # Were they genes, some would turn up in other sets, as the last genes of these lines do.
        would_recur = sum(occurrences[row.fields[-1]] > 1 for row in possible) >= 10
        is_constant = len(possible) >= 5 and len({row.fields[1] for row in possible}) == 1
        if would_recur or is_constant or len(possible) < len(rows) / 2:
            return "gmt"
    elif len(seen) <= len(rows) / 10 and len(possible) < len(rows) / 2:
        warn(
            f"Read the second field as a description, though on {len(seen)} line(s) it is also a gene, first "
            f"{seen[0].fields[1]!r} on line {seen[0].line}. Confirm with read_gmt(path, layout='gmt')."
        )
        return "gmt"
    elif len(seen) >= len(rows) / 2 and _all_genes(rows, possible, genes):
        logger.info("The gene-set file has no description column: its second field is a gene.")
        return "no_description"
    line, fields = (seen or possible)[0]
    raise LineError(
        line,
        f"the second field, {fields[1]!r}, may be a description or the first gene of {fields[0]!r}. "
        "Say which with read_gmt(path, layout='gmt') or layout='no_description'. "
        "If each set is a column, transpose the file.",
    )


def _all_genes(rows: list[Row], possible: list[Row], genes: Collection[str]) -> bool:
    """Tell whether every second field is a gene, and the first fields are not (sets in columns)."""
    lines = {row.line for row in possible}
    if any(row.line not in lines and row.fields[1] not in genes for row in rows):
        return False
    return sum(row.fields[0] in genes for row in rows) < len(rows) / 4


def _gene_test(genes: Collection[str]) -> Callable[[str], bool]:
    """Return a test of whether a word is spelled the way that these genes are."""
    stems = {_stem(gene) for gene in genes}
    # Entrez and Ensembl IDs, or gene1, gene2; a family such as CXCL1, CXCL2 says nothing about the rest.
    are_numbered = len(stems) == 1 and all(re.fullmatch(r"|ENS[A-Z]*G|[a-z]+_?", stem) for stem in stems)
    punctuation = set("".join(genes)) | set("-.")
    have_lower_case = any(_has_lower_case(gene) for gene in genes)
    start_lower_case = any(gene[0].islower() for gene in genes)

    def could_be_gene(word: str) -> bool:
        if word in genes:
            return True
        if are_numbered:
            return _stem(word) in stems
        return not (
            (word.isalpha() and len(word) >= 8)
            or any(not character.isalnum() and character not in punctuation for character in word)
            or (_has_lower_case(word) and not have_lower_case)
            or (word.islower() and not start_lower_case)
        )

    return could_be_gene


def _stem(word: str) -> str:
    return word.rstrip("0123456789.")


def _has_lower_case(word: str) -> bool:
    word = word.replace("orf", "")
    return word != word.upper()

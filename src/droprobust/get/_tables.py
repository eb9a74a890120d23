"""Tables on their way out: to the user, and to files."""

import pandas as pd

# A spreadsheet runs a field that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _is_text(values: pd.Series | pd.Index) -> bool:
    return not pd.api.types.is_numeric_dtype(values.dtype)


def tidy(table: pd.DataFrame) -> pd.DataFrame:
    """Copy a table with its text in pandas' default dtype, which a round trip through a file would change."""
    columns = {
        name: pd.Index(list(values), dtype=str) if _is_text(values) else values.to_numpy()
        for name, values in table.items()
    }
    index = (
        pd.Index(list(table.index), dtype=str, name=table.index.name)
        if _is_text(table.index)
        else table.index
    )
    return pd.DataFrame(columns, copy=True).set_axis(index)


def to_tsv(table: pd.DataFrame) -> str:
    """Format a table's columns, with an apostrophe before any text that a spreadsheet would run."""

    def defused(value: object) -> object:
        return (
            f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS) else value
        )

    columns = {
        defused(name): values.map(defused) if _is_text(values) else values for name, values in table.items()
    }
    return pd.DataFrame(columns).to_csv(sep="\t", index=False, lineterminator="\n")

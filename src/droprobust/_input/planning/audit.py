"""Turn the arguments of ``audit`` into comparisons, and the arguments of each one's fit."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import pandas as pd

from droprobust._input import parameters
from droprobust._input.columns import as_labels, column
from droprobust._input.data import Data, Source
from droprobust._input.design.samples import looks_like_bulk
from droprobust._input.fit.arguments import Request
from droprobust._input.fit.run import Tested, checked_family
from droprobust._input.planning.choices import find_counts, find_logs, find_totals, totals_of
from droprobust._input.planning.comparisons import LEAST_CELLS, Planned, plan_comparisons

FIT_ARGUMENTS = [field.name for field in fields(Request) if field.name not in {"groupby", "bulk", "held"}]


class AuditPlan(NamedTuple):
    """All that is settled before the first fit."""

    adopt: Callable[..., Tested] | None  # takes the data and the arguments; None to test anew
    arguments: dict[str, Any]  # that the fits share
    comparisons: list[Planned]
    source: Source
    choices: list[str]


def plan_anew(
    data: Data, groupby: str, by: str | None, fit: dict[str, Any], groups: list[str] | None
) -> AuditPlan:
    obs, arguments, choices = data.obs, {"groupby": groupby, **fit}, []
    on_values = not checked_family(fit.get("test")).takes_counts
    source = data.source(
        fit.get("layer"), use_raw=parameters.flag("use_raw", fit.get("use_raw", False))
    ).checked()
    if not {"layer", "use_raw"} & set(fit):
        source = (
            find_logs(data)
            if on_values
            else find_counts(data, allow_fractional=bool(fit.get("allow_fractional")))
        )
        arguments |= source.arguments
        if source.name != data.source().name:
            choices.append(f"the {'logged values' if on_values else 'counts'} were taken from {source.name}")

    kept = totals_of(source) if not on_values and source.holds_counts else None
    are_samples = (kept is not None and looks_like_bulk(obs, kept)) or _one_row_a_sample(
        obs, groupby, by, fit
    )
    planned = plan_comparisons(obs, groupby, by, fit, groups=groups, least=2 if are_samples else LEAST_CELLS)
    if kept is not None and "size_factors" not in fit:
        totals = find_totals(source, obs, kept, [own for own in planned if not own.lacks])
        if totals is not None:
            arguments["size_factors"] = totals
            where = f"`obs[{totals!r}]`" if isinstance(totals, str) else "`adata.raw`"
            choices.append(f"as genes had been removed, the cells' original totals were taken from {where}")
    return AuditPlan(None, arguments, planned, source, choices)


def _one_row_a_sample(obs: pd.DataFrame, groupby: str, by: str | None, fit: dict[str, Any]) -> bool:
    if fit.get("pseudobulk") is None:
        return False
    names = [name for name in (fit["pseudobulk"], groupby, by) if name is not None]
    return not pd.DataFrame({name: as_labels(column(obs, name)).codes for name in names}).duplicated().any()

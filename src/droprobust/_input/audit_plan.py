"""Turn the arguments of ``audit`` into comparisons, and the arguments of each one's fit."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from droprobust._input import parameters
from droprobust._input.arguments import ALL_TESTS, Request
from droprobust._input.choices import find_counts, find_logs, find_totals, totals_of
from droprobust._input.columns import annotations
from droprobust._input.plan import LEAST_CELLS, Planned, plan_comparisons, title_of
from droprobust._input.raw_counts import holds_counts
from droprobust._input.samples import looks_like_bulk
from droprobust._input.scanpy_result import read_scanpy, stored_groups
from droprobust._input.source import Source
from droprobust._messages import examples, unknown
from droprobust._model.values.block import VALUE_TESTS

FIT_ARGUMENTS = [field.name for field in fields(Request) if field.name not in {"groupby", "bulk", "held"}]
SCANPY_ARGUMENTS = ["scanpy_key", "group", "fdr", "mask_var"]
SCANPY_KEY, SCANPY_FDR = "rank_genes_groups", 0.05


class AuditPlan(NamedTuple):
    """All that is settled before the first fit."""

    adopts: bool  # whether each fit is `from_scanpy`, and not `de_fit`
    arguments: dict[str, Any]  # that the fits share
    comparisons: list[Planned]
    source: Source
    choices: list[str]


def plan_audit(adata: AnnData, groupby: str | None, by: str | None, fit: dict[str, Any]) -> AuditPlan:
    for name in fit:
        if name not in [*FIT_ARGUMENTS, "scanpy_key"]:
            raise TypeError(unknown("argument of `audit`,", name, FIT_ARGUMENTS))
    if groupby is None:
        return _as_scanpy(adata, by, fit)
    if "scanpy_key" in fit:
        raise ValueError("Pass `groupby` to test anew, or `scanpy_key` to audit scanpy's result; not both.")
    return _anew(adata, groupby, by, fit, None)


def _as_scanpy(adata: AnnData, by: str | None, fit: dict[str, Any]) -> AuditPlan:
    key = fit.get("scanpy_key", SCANPY_KEY)
    try:
        groups = stored_groups(adata, key)
    except ValueError as error:
        raise ValueError(f"{error} Or name the column of groups with `groupby`, to test anew.") from None
    if unused := [name for name in fit if name not in SCANPY_ARGUMENTS]:
        raise ValueError(
            f"With no `groupby`, scanpy's result is audited as it is, so {examples(unused)} cannot apply. "
            "Leave that out, or name the column of groups with `groupby`."
        )
    first = read_scanpy(adata, groups[0] if fit.get("group") is None else fit["group"], key)
    params, groups = first.params, groups if fit.get("group") is None else [first.group]
    source = Source(adata, params.get("layer"), bool(params.get("use_raw", False)))
    groupby, reference, method = params["groupby"], params["reference"], params["method"]
    if by is not None:
        again = {"fdr": SCANPY_FDR, **fit, **source.arguments, "test": method, "reference": reference}
        again.pop("scanpy_key", None)
        # Within a level, two groups against the rest are one comparison.
        mirrored = reference == "rest" and len(groups) == 2 and adata.obs[groupby].nunique() == 2
        plan = _anew(adata, groupby, by, again, groups[mirrored:])
        return plan._replace(choices=[f"scanpy's test ({method}) was run again within each {by!r}"])
    none = np.zeros(0, int)
    planned = [
        Planned(group, title_of(groupby, group, reference), {"group": group}, none, none) for group in groups
    ]
    return AuditPlan(True, fit, planned, source, [])


def _anew(
    adata: AnnData, groupby: str, by: str | None, fit: dict[str, Any], groups: list[str] | None
) -> AuditPlan:
    obs, arguments, choices = annotations(adata, "obs"), {"groupby": groupby, **fit}, []
    on_values = (
        fit.get("test") is not None and parameters.choice("test", fit["test"], ALL_TESTS) in VALUE_TESTS
    )
    source = Source(adata, fit.get("layer"), parameters.flag("use_raw", fit.get("use_raw", False))).checked()
    if not {"layer", "use_raw"} & set(fit) and not fit.get("allow_fractional"):
        source = find_logs(adata) if on_values else find_counts(adata)
        arguments |= source.arguments
        if source.name != Source(adata).name:
            choices.append(f"the {'logged values' if on_values else 'counts'} were taken from {source.name}")

    kept = totals_of(source) if not on_values and holds_counts(source) else None
    are_samples = kept is not None and looks_like_bulk(obs, kept)
    planned = plan_comparisons(obs, groupby, by, fit, groups, 2 if are_samples else LEAST_CELLS)
    if kept is not None and "size_factors" not in fit:
        totals = find_totals(source, obs, kept, [own for own in planned if not own.lacks])
        if totals is not None:
            arguments["size_factors"] = totals
            where = f"`obs[{totals!r}]`" if isinstance(totals, str) else "`adata.raw`"
            choices.append(f"as genes had been removed, the cells' original totals were taken from {where}")
    return AuditPlan(False, arguments, planned, source, choices)

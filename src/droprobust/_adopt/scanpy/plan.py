"""The comparisons of an audit of scanpy's result."""

from typing import Any

import numpy as np

from droprobust._adopt.scanpy.match import SCANPY_FDR, SCANPY_KEY, adopt_scanpy
from droprobust._adopt.scanpy.result import read_scanpy, stored_groups
from droprobust._input.data import Data
from droprobust._input.planning.audit import AuditPlan, plan_anew
from droprobust._input.planning.comparisons import Planned, title_of
from droprobust._messages import InputError, examples

SCANPY_ARGUMENTS = ["scanpy_key", "group", "fdr", "mask_var"]


def plan_scanpy(data: Data, by: str | None, fit: dict[str, Any]) -> AuditPlan:
    key = fit.get("scanpy_key", SCANPY_KEY)
    try:
        groups = stored_groups(data.adata, key)
    except InputError as error:
        raise InputError(f"{error} Or name the column of groups with `groupby`, to test anew.") from None
    if unused := [name for name in fit if name not in SCANPY_ARGUMENTS]:
        raise InputError(
            f"With no `groupby`, scanpy's result is audited as it is, so {examples(unused)} cannot apply. "
            "Leave that out, or name the column of groups with `groupby`."
        )
    first = read_scanpy(data.adata, groups[0] if fit.get("group") is None else fit["group"], key)
    params, groups = first.params, groups if fit.get("group") is None else [first.group]
    source = data.source_in(params)
    groupby, reference, method = params["groupby"], params["reference"], params["method"]
    if by is not None:
        again = {"fdr": SCANPY_FDR, **fit, **source.arguments, "test": method, "reference": reference}
        again.pop("scanpy_key", None)
        # Within a level, two groups against the rest are one comparison.
        mirrored = reference == "rest" and len(groups) == 2 and data.obs[groupby].nunique() == 2
        plan = plan_anew(data, groupby, by, again, groups[mirrored:])
        return plan._replace(choices=[f"scanpy's test ({method}) was run again within each {by!r}"])
    none = np.zeros(0, int)
    planned = [
        Planned(group, title_of(groupby, group, reference), {"group": group}, none, none) for group in groups
    ]
    return AuditPlan(adopt_scanpy, fit, planned, source, [])

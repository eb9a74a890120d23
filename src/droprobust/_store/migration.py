"""Read the diagnosis of release 313eaae, which stored one table of genes, as findings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from droprobust._model.fitted import cells_by_side
from droprobust._store.findings import pack


def with_findings(old: Mapping[str, Any], in_group: np.ndarray) -> dict[str, Any]:
    """Return today's layout. A check that the release lacked is absent, and counts as not run."""
    params, genes, audits = old["params"], old["genes"], old["robustness"]
    column = {name: values.to_numpy() for name, values in genes.items()}
    findings: dict[str, Any] = {
        "few_cells": {
            "n_cells": len(in_group),
            "budget": audits["0"]["params"]["budget"],
            **{name: params[name] for name in ("has_counts", "has_twin")},
            **{name: column[name] for name in ("n_erase", "expected_erase", "n_halve", "expected_halve")},
            "carried": np.array(
                [name if isinstance(name, str) else "" for name in column["carried"]], object
            ),
            "cells": old["sets"],
            "n_in_set": column["n_in_set"],
            "log2fc_without": column["log2fc_without_cells"],
        },
        "suspects": {"cells": old["suspects"], "traits": old["traits"]},
        "fragility": {
            "shares": old["baselines"],
            "twin_n_erase": old["twin"].get("erase_significance", np.zeros(0)),
            "twin_n_halve": old["twin"].get("halve_effect", np.zeros(0)),
        },
    }
    why = "a group had too few donors" if "donor" in params else "no column of donors was named"
    findings |= {
        name: {"not_run": {"why": why}} for name in ("donors", "one_donor", "across_donors", "shuffles")
    }
    if "donor" in params:
        findings["donors"] = {
            "column": params["donor"],
            "n_reference": params["n_donors_reference"],
            "n_group": params["n_donors_group"],
        }
    if "worst_donor" in column:
        findings["donors"] |= {
            "names": np.array(audits["1"]["levels"], object),
            "of_cell": audits["1"]["unit_of_cell"],
            "cells": cells_by_side(audits["1"]["unit_of_cell"], in_group),
        }
        findings["one_donor"] = {
            "donor": column["worst_donor"],
            "log2fc_without": column["log2fc_without_donor"],
            "erases": column["donor_erases"],
            "halves": column["donor_halves"],
        }
    if "pval_donors" in column:
        findings["across_donors"] = {
            "pval": column["pval_donors"],
            "disagrees": column["donors_disagree"],
            "n_significant": params["n_across_donors"],
            "paired": params["paired"],
        }
        findings["shuffles"] = {"n_significant": np.asarray(params["n_shuffled"], int)}
    return {
        "params": {name: params[name] for name in ("seed", "rng") if name in params},
        "robustness": audits,
        "genes": column["gene"],
        "verdicts": pack(np.array(column["verdict"], object)),
        "findings": findings,
    }

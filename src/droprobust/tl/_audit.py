from collections.abc import Callable, Iterator
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from anndata import AnnData

from droprobust._adopt.scanpy.plan import plan_scanpy
from droprobust._blocks.progress import no_bars, only_bar
from droprobust._dropping.limits import budget_of
from droprobust._genesets.audit import ENRICHMENTS
from droprobust._input import parameters
from droprobust._input.columns import column
from droprobust._input.data import Data
from droprobust._input.fit.anew import fit_anew
from droprobust._input.fit.arguments import Request
from droprobust._input.fit.run import Tested
from droprobust._input.planning.audit import FIT_ARGUMENTS, AuditPlan, plan_anew
from droprobust._input.planning.choices import find_symbols
from droprobust._input.planning.comparisons import Planned
from droprobust._messages import InputError, by_comparison, logger, noting_warnings, sentence, unknown, warn
from droprobust._set_files.gene_matching import GeneSets, as_pairs
from droprobust._set_files.gene_set_files import read_gmt
from droprobust._store import slots
from droprobust._store.audits import StoredAudit, cleared_by, keys_for
from droprobust._store.record import FORMAT_VERSION, check_new_key
from droprobust._store.slots import Writes
from droprobust._store.stored import Stored
from droprobust.tl._diagnose import diagnosed_writes
from droprobust.tl._gsea_robustness import searched_writes
from droprobust.tl._steps import fitted_writes, step

GENE_SET_FRACTION = 0.02

Step = Callable[[Stored], Writes]


def audit(
    adata: AnnData,
    groupby: str | None = None,
    *,
    donor: str | None = None,
    by: str | None = None,
    gene_sets: GeneSets | None = None,
    enrichment: str = "ora",
    gene_symbols: str | None = None,
    rng: int | np.random.Generator | None = 0,
    key_added: str = "dr",
    copy: bool = False,
    **fit: Any,
) -> AnnData | None:
    """Do the usual job in one call: test or adopt a result, give verdicts, and audit any gene sets.

    Unless told otherwise it finds the counts in ``X``, a layer or ``.raw``, and after a gene subset it uses
    the cells' original totals. The conclusions say what it chose. Of several comparisons, any with under ten
    cells on a side, or that cannot be fitted, is skipped and named.

    Parameters
    ----------
    adata
        Cells × genes, processed or not.
    groupby
        The ``obs`` column of the groups, to test anew with :func:`de_fit`. Of more than two levels, each is
        compared with the ``reference`` or the rest, unless ``group`` names one. Leave it out to audit every
        group of the result of ``sc.tl.rank_genes_groups``.
    donor
        The ``obs`` column of donors, animals or other replicates.
    by
        An ``obs`` column, such as the cell type. The comparison is made within each of its levels.
    gene_sets
        Gene sets for :func:`gsea_robustness`, which is run with budgets of one cell and 2% of the cells.
    enrichment
        How gene sets are scored: ``"ora"``, ``"ulm"`` or ``"gsea"``.
    gene_symbols
        The ``var`` column of the names that the gene sets use. By default the one that matches them best.
    rng
        Seeds the simulations and searches.
    key_added
        The name of this audit.
    copy
        Return a copy and leave ``adata`` alone.
    **fit
        Arguments of :func:`de_fit`, or with no ``groupby`` of :func:`from_scanpy`.

    Returns
    -------
    None, or the copy. Read :func:`droprobust.get.conclusions`, or write a :func:`droprobust.report`. Each
    comparison is an analysis of its own, whose key :func:`droprobust.get.comparisons_df` lists.

    Examples
    --------
    >>> import droprobust as dr
    >>> adata = dr.datasets.simulate(600, 200)
    >>> dr.tl.audit(adata, "condition", donor="donor", test="ql_f")
    >>> dr.get.verdict_df(adata).loc[0, ["comparison", "verdict"]].tolist()
    ['treated', 'few_cells']
    """
    # A number gives each comparison what it would give the single steps.
    seed = (
        parameters.seed(rng)
        if rng is None or isinstance(rng, np.random.Generator)
        else parameters.whole_number("rng", rng)
    )
    with step(adata, copy=copy) as data:
        check_new_key(adata, key_added)
        if donor is not None:
            column(data.obs, donor)
        with noting_warnings(hold=True) as general, no_bars():
            plan = _plan(data, groupby, by, fit)
            search = _gene_set_search(plan, gene_sets, enrichment, gene_symbols, seed)
        for choice in plan.choices:
            logger.info("%s.", sentence(choice))
        is_lone = by is None and len(plan.comparisons) == 1
        keys = [key_added] if is_lone else keys_for(adata, key_added, [own.name for own in plan.comparisons])
        run = _Run(data, plan, partial(diagnosed_writes, donor=donor, rng=seed), search)
        run.compare_all(keys)

    general += run.warnings_of_audit()
    writes: Writes = {**cleared_by(adata, key_added), **run.writes}
    writes["uns", key_added] = {
        **(writes["uns", key_added] or {}),
        **run.stored(general).record(FORMAT_VERSION),
    }
    for message in [*general, *by_comparison(run.raised)]:
        warn(message)
    return slots.commit(adata, writes, copy=copy)


def _plan(data: Data, groupby: str | None, by: str | None, fit: dict[str, Any]) -> AuditPlan:
    for name in fit:
        if name not in [*FIT_ARGUMENTS, "scanpy_key"]:
            raise TypeError(unknown("argument of `audit`,", name, FIT_ARGUMENTS))
    if groupby is None:
        return plan_scanpy(data, by, fit)
    if "scanpy_key" in fit:
        raise InputError("Pass `groupby` to test anew, or `scanpy_key` to audit scanpy's result; not both.")
    return plan_anew(data, groupby, by, fit, None)


def _gene_set_search(
    plan: AuditPlan, gene_sets: GeneSets | None, enrichment: str, symbols: str | None, seed: int
) -> Step | None:
    parameters.choice("enrichment", enrichment, ENRICHMENTS)
    if gene_sets is None:
        if enrichment != "ora" or symbols is not None:
            raise InputError(
                "`enrichment` and `gene_symbols` need `gene_sets`. Pass some, or leave them out."
            )
        return None
    sets = read_gmt(gene_sets) if isinstance(gene_sets, str | PathLike) else gene_sets
    members = as_pairs(sets)[1]
    if plan.source.matrix is not None and symbols is not None:
        column(plan.source.var, symbols, "var")
    elif plan.source.matrix is not None and (
        symbols := find_symbols(plan.source.var, members.astype(str).unique())
    ):
        plan.choices.append(f"genes were matched to the gene sets by `var[{symbols!r}]`")

    def search(stored: Stored) -> Writes:
        budgets = 1, budget_of(GENE_SET_FRACTION, len(stored.cells))
        return searched_writes(stored, sets, k=budgets, enrichment=enrichment, gene_symbols=symbols, rng=seed)

    return search


class _Run:
    """Makes the comparisons in turn. One that fails is skipped, unless all do."""

    def __init__(self, data: Data, plan: AuditPlan, judge: Step, search: Step | None) -> None:
        self.data, self.plan, self.judge, self.search = data, plan, judge, search
        self.writes: Writes = {}
        self.done: list[tuple[Planned, str]] = []
        self.skipped: list[tuple[Planned, str]] = []
        self.raised: list[tuple[str, str]] = []  # a comparison's title and a warning, as in the next
        self.unsearched: list[tuple[str, str]] = []
        self.errors: list[InputError] = []

    def compare_all(self, keys: list[str]) -> None:
        with only_bar("Auditing", len(keys), "comparison") as bar:
            for planned, key in zip(self.plan.comparisons, keys, strict=True):
                if reason := planned.lacks or self._compare(planned, key):
                    self.skipped.append((planned, reason))
                bar.update()
        if (
            not self.done
            and len({str(error) for error in self.errors}) == 1
            and len(self.errors) == len(keys)
        ):
            raise self.errors[0]
        if not self.done:
            first = sorted(self.skipped, key=lambda entry: bool(entry[0].lacks))[0]
            raise InputError(f"No comparison could be made. In {first[0].title}: {first[1]}")
        if len(self.unsearched) == len(self.done):
            raise InputError(f"The gene sets could not be audited. {by_comparison(self.unsearched)[0]}")

    def _compare(self, planned: Planned, key: str) -> str:
        """Return why it failed, if it did."""
        with noting_warnings(hold=True) as noted:
            try:
                writes = fitted_writes(key, partial(self._fit, planned))
                writes |= self.judge(Stored(self.data, key, writes["uns", key]))
            except InputError as error:
                self.errors.append(error)
                return str(error)
            try:
                if self.search is not None:
                    writes |= self.search(Stored(self.data, key, writes["uns", key]))
            except InputError as error:
                self.unsearched.append((planned.title, str(error)))
        if effect := writes["uns", key]["params"].get("effect"):
            planned = planned._replace(
                title=effect if len(self.plan.comparisons) == 1 else f"{planned.name} ({effect})"
            )
        self.writes |= writes
        self.done.append((planned, key))
        self.raised += [(planned.title, message) for message in noted]
        return ""

    def _fit(self, planned: Planned) -> Tested:
        arguments = self.plan.arguments | planned.arguments
        if self.plan.adopt is None:
            return fit_anew(self.data, Request(**arguments))
        return self.plan.adopt(self.data, **arguments)

    def warnings_of_audit(self) -> Iterator[str]:
        yield from by_comparison((planned.title, f"Skipped. {why}") for planned, why in self.skipped)
        yield from by_comparison(
            (title, f"Gene sets were not audited. {why}") for title, why in self.unsearched
        )

    def stored(self, warnings: list[str]) -> StoredAudit:
        return StoredAudit(
            names=[planned.name for planned, _ in self.done],
            titles=[planned.title for planned, _ in self.done],
            keys=[key for _, key in self.done],
            skipped=[planned.title for planned, _ in self.skipped],
            why_skipped=[reason for _, reason in self.skipped],
            choices=self.plan.choices,
            warnings=warnings,
        )

"""The comparisons of an audit, from their plan to what is stored."""

from collections.abc import Callable, Iterator
from functools import partial

from droprobust._blocks.progress import only_bar
from droprobust._input.data import Data
from droprobust._input.fit.anew import fit_anew
from droprobust._input.fit.arguments import Request
from droprobust._input.fit.run import Tested
from droprobust._input.planning.audit import AuditPlan
from droprobust._input.planning.comparisons import Planned
from droprobust._messages import InputError, by_comparison, noting_warnings
from droprobust._store.audits import StoredAudit
from droprobust._store.slots import Writes
from droprobust._store.stored import Stored
from droprobust.tl._steps import fitted_writes

Step = Callable[[Stored], Writes]


class Comparing:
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

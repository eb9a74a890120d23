"""One comparison's diagnosis, in sentences."""

from collections.abc import Iterator, Sequence, Sized
from functools import cached_property

import numpy as np
import pandas as pd

from droprobust._diagnosis.catalogue import NOT_AUDITED
from droprobust._diagnosis.checks.across_donors import AcrossDonors
from droprobust._diagnosis.checks.donors import Donors
from droprobust._diagnosis.checks.few_cells import FewCells
from droprobust._diagnosis.checks.fragility import Fragility
from droprobust._diagnosis.checks.one_donor import OneDonor
from droprobust._diagnosis.checks.shuffles import Shuffles
from droprobust._diagnosis.checks.suspects import Suspects
from droprobust._messages import counted, listed, sentence
from droprobust._store.gene_sets import StoredGeneSets
from droprobust._store.stored import Stored
from droprobust._wording.comparison import Comparison

# Clean data flags up to these shares of its significant genes.
USUAL_FEW_CELLS, USUAL_BY_DONORS = 0.005, 0.02
# One gene stands out by itself where it needs less than this share of the expected cells.
STRIKING = 1 / 6
# Calls among cells far outnumber those across donors by this factor, and by at least so many.
INFLATION, LEAST_EXCESS = 3, 10
# With fewer donors in a group, little can be said of new ones.
ENOUGH_DONORS = 3
DONORS_UNCHECKED = "donors were not checked, so name their column with `donor=` if there are several"
NO_COUNTS = "no raw counts were found to simulate clean data from, so genes were compared with one another"
CAVEAT = "A verdict says what carries a result, not that it is false; `dr.get.verdict_df` has each gene's."


class Summary(Comparison):
    """What stands out in a comparison."""

    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        self.donors, self.across = self.findings.get(Donors), self.findings.get(AcrossDonors)
        self.few_cells, self.one_donor, self.not_across, self.donor_genes = (
            self.with_verdict(*names)
            for names in (
                ["few_cells"],
                ["one_donor"],
                ["not_across_donors"],
                ["one_donor", "not_across_donors"],
            )
        )
        self.gene_sets = StoredGeneSets.find(stored, None)

    @property
    def inflated(self) -> bool:
        across = np.inf if self.across is None else self.across.n_significant
        return len(self.genes) >= max(INFLATION * across, across + LEAST_EXCESS) and self._donors_matter

    @property
    def _donors_matter(self) -> bool:
        return len(self.donor_genes) > max(USUAL_BY_DONORS * len(self.genes), 1) or 0 < len(
            self.genes
        ) == len(self.donor_genes)

    @property
    def _cells_matter(self) -> bool:
        own = self.few_cells
        striking = any(
            (own[f"n_{name}"] <= STRIKING * own[f"expected_{name}"]).any() for name in ("erase", "halve")
        )
        return striking or len(own) > USUAL_FEW_CELLS * len(self.genes)

    @property
    def stands_out(self) -> bool:
        return self._cells_matter or self._donors_matter

    @property
    def urgency(self) -> tuple[bool, int]:
        return self.inflated, len(self.few_cells) + len(self.donor_genes)

    @property
    def few_donors(self) -> bool:
        return self.donors is not None and (self.across is None or self.donors.fewest < ENOUGH_DONORS)

    @property
    def general_limits(self) -> list[str]:
        return [DONORS_UNCHECKED] * (self.donors is None) + [NO_COUNTS] * (
            not self.findings[FewCells].has_counts
        )

    @staticmethod
    def joined(clauses: Sequence[str]) -> str:
        return sentence("; ".join(clauses)) + "."

    def sentences(self, notes: Sequence[str] = ()) -> list[str]:
        limits = [*self._own_limits(), *self.general_limits, *notes]
        if not self.stands_out:
            return [self.joined([self._all_is_usual(), *limits]), *self._of_gene_sets()]
        parts = (
            self._inflation,
            self._of_few_cells,
            self._of_one_donor,
            self._across_donors,
            self._baseline,
            self._of_gene_sets,
        )
        return [
            *(line for part in parts for line in part()),
            *([self.joined(limits)] if limits else []),
            CAVEAT,
        ]

    def headline(self) -> str:
        """Sum it up in a clause."""
        clauses = []
        if len(own := self.few_cells):
            cell = self.findings[Suspects].cells["name"].iloc[0]
            clauses.append(f"{_rest(own)} on a few cells ({listed(own['gene'], 2)}; chiefly {cell})")
        if len(own := self.one_donor):
            donor = own["worst_donor"].value_counts().index[0]
            clauses.append(f"{_rest(own)} on one donor ({listed(own['gene'], 2)}; chiefly {donor})")
        if len(own := self.not_across):
            clauses.append(
                f"{len(own):,} {_verb(own, 'fails', 'fail')} across donors ({listed(own['gene'], 2)})"
            )
        return f"of {counted(len(self.genes), 'gene')}, {listed(clauses)}"

    def _all_is_usual(self) -> str:
        if self.genes.empty:
            return "no gene is significant, so there is no result to question"
        like = "as in clean data" if self.findings[FewCells].has_twin else "as p-values suggest"
        genes = f"{counted(len(self.genes), 'significant gene')} {_verb(self.genes, 'is', 'are')}"
        usual = f"nothing stands out: the {genes} about as fragile {like}"
        if len(flagged := pd.concat([self.few_cells, self.donor_genes])):
            return f"{usual}, and chance can explain the {len(flagged):,} flagged ({_named(flagged)})"
        return f"{usual}, and none rests on one donor" if self.findings.get(OneDonor) else usual

    def _own_limits(self) -> Iterator[str]:
        if self.donors and self.few_donors:
            sizes = f"{counted(self.donors.n_group, 'donor')} against {self.donors.n_reference}"
            if self.across is not None:
                yield (
                    f"with only {sizes}, the checks on donors are weak, and whether a gene holds in new "
                    "ones cannot be judged"
                )
            else:
                yield f"with {sizes}, whether a gene holds across donors cannot be judged"
        if len(left_out := self.genes[self.genes["verdict"] == NOT_AUDITED]):
            yield f"{counted(len(left_out), 'significant gene')} could not be audited ({_named(left_out)})"
        if len(self.diagnosis.genes) and self.genes["expected_erase"].isna().all():
            yield "there were too few significant genes to say how many cells to expect"

    def _shuffled(self) -> list[str]:
        if (shuffles := self.findings.get(Shuffles)) is None or shuffles.median is None:
            return []
        how = (
            "swapping the labels within donors"
            if self.findings[AcrossDonors].paired
            else "shuffling the labels among donors"
        )
        return [f"{how} gives about {counted(shuffles.median, 'significant gene')}"]

    def _inflation(self) -> Iterator[str]:
        if self.inflated:
            across = f"only {n:,}" if (n := self.findings[AcrossDonors].n_significant) else "none"
            found = (
                f"{len(self.genes):,} genes are significant among cells but {across} with donors as the "
                "replicates"
            )
            advice = (
                "base claims about new donors on a pseudobulk test, with "
                f"`pseudobulk={self.findings[Donors].column!r}`"
            )
            yield f"{', and '.join([found, *self._shuffled()])}, so {advice}."

    def _of_few_cells(self) -> Iterator[str]:
        if not len(own := self.few_cells):
            return
        noun, first = self.stored.noun, self.findings[Suspects].cells.set_index("name").head(3)
        others = "clean data would need" if self.findings[FewCells].has_twin else "like genes here need"
        yield (
            f"Of {counted(len(self.genes), 'significant gene')}, {_rest(own)} on far fewer {noun}s than "
            f"{others}, {_named(own)}."
        )
        most = listed(f"{cell} ({counted(n, 'gene')})" for cell, n in first["n_genes"].items())
        shared = f", and the suspects {traits}" if (traits := self._shared()) else ""
        advice = (
            "check whether they are doublets or of another type" if noun == "cell" else "check their quality"
        )
        yield f"The most suspect {noun}{_verb(first, ' is', 's are')} {most}{shared}."
        yield (
            f"List them with `dr.get.suspect_cells`, {advice}, and see the result without them with "
            "`dr.tl.refit`."
        )

    def _shared(self) -> str:
        traits, clauses = self.findings[Suspects].traits, []
        for row in traits[traits["level"] == ""].head(1).itertuples():
            way = "higher" if row.in_set > row.in_rest else "lower"
            clauses.append(
                f"have {way} {row.column} (a median of {_number(row.in_set)} against {_number(row.in_rest)})"
            )
        for row in traits[(traits["level"] != "") & (traits["in_set"] >= 0.5)].head(1).itertuples():
            clauses.append(f"{'all' if row.in_set == 1 else 'mostly'} have {row.column} = {row.level}")
        return listed(clauses)

    def _of_one_donor(self) -> Iterator[str]:
        if not len(genes := self.one_donor):
            return
        donors = genes["worst_donor"].value_counts()
        own = genes[genes["worst_donor"] == donors.index[0]]
        loses = _verb(
            genes,
            "loses its significance and half its effect",
            "lose their significance and half their effect",
        )
        which = f"donor {donors.index[0]} ({_named(own)})"
        if len(donors) > 1 and len(own) == 1:
            which = f"one donor each, such as {own['gene'].iloc[0]} without {donors.index[0]}"
        elif len(donors) > 1:
            which = f"one donor, most often {donors.index[0]} ({counted(len(own), 'gene')}, {_named(own)})"
        yield f"{counted(len(genes), 'gene')} {loses} without {which}: check what sets that donor apart."

    def _across_donors(self) -> Iterator[str]:
        if len(own := self.not_across):
            more = "Another " if len(self.one_donor) or len(self.few_cells) else ""
            yield (
                f"{more}{counted(len(own), 'gene')}, {_named(own)}, {_verb(own, 'does', 'do')} not hold "
                "with donors as the replicates (p > 0.05), and so may describe these donors only."
            )

    def _baseline(self) -> Iterator[str]:
        rows, clauses = self.findings[Fragility].shares.dropna(subset="share_twin"), []
        shares = [
            (row.dropped.replace("cell", self.noun), row.n_erased / len(self.diagnosis.genes), row.share_twin)
            for row in rows.itertuples()
        ]
        if shares:
            first = "{} can erase {:.0%} of the genes here and {:.0%} in a clean simulation".format(
                *shares[0]
            )
            rest = ("{} {:.0%} against {:.0%}".format(*own) for own in shares[1:])
            clauses.append(f"clean data is fragile too: {', '.join([first, *rest])}")
        clauses += [] if self.inflated else self._shuffled()
        if clauses:
            yield self.joined(clauses)

    @cached_property
    def weakest_gene_set(self) -> tuple[float, str] | None:
        """The fewest cells that make a significant top set not significant, and a clause that says so."""
        if self.gene_sets is None or not np.isfinite((sets := self.gene_sets.top_sets)["n_erase"]).any():
            return None
        row = sets.loc[sets["n_erase"].idxmin()]
        through = f", through {listed(row['genes_moved'].split(', '))}" if row["genes_moved"] else ""
        return (
            row["n_erase"],
            f"dropping {counted(row['n_erase'], self.stored.noun)} makes '{row['gene_set']}' not "
            f"significant{through}",
        )

    def _of_gene_sets(self) -> list[str]:
        if self.gene_sets is None:
            return []
        sets, searches = self.gene_sets.top_sets, self.gene_sets.searches.dropna(subset="n_displaced")
        n_significant, n_erased = sets["n_erase"].count(), np.isfinite(sets["n_erase"]).sum()
        if not n_significant:
            return ["None of the top gene sets is significant, so their order says little."]
        most, noun = searches.loc[searches["n_displaced"].idxmax()], self.stored.noun
        within = f"within {counted(searches['k'].max(), noun)}"
        erased = (
            f"no flip was found {within} for the significance of the {counted(n_significant, 'top gene set')}"
        )
        if self.weakest_gene_set is not None:
            erased = (
                f"{n_erased} of the {counted(n_significant, 'significant top gene set')} can be erased "
                f"{within} ({self.weakest_gene_set[1]})"
            )
        if not most["n_displaced"]:
            return [self.joined([erased])]
        displaced = (
            f"{counted(most['n_dropped'], noun)} can displace {most['n_displaced']:.0f} of the top "
            f"{self.gene_sets.settings['n_top']} that go {most['direction']}"
        )
        duplicates = (
            f", {most['n_near_duplicates']:.0f} of them by near-duplicates"
            if most["n_near_duplicates"]
            else ""
        )
        return [
            self.joined(
                [
                    erased,
                    f"{displaced}{duplicates}, where as many at random displace "
                    f"{most['n_displaced_random']:.1f}",
                ]
            )
        ]


def _verb(subjects: Sized, one: str, many: str) -> str:
    return one if len(subjects) == 1 else many


def _rest(genes: pd.DataFrame) -> str:
    return f"{len(genes):,} {_verb(genes, 'rests', 'rest')}"


def _named(genes: pd.DataFrame) -> str:
    return f"{'such as' if len(genes) > 4 else 'namely'} {listed(genes['gene'], 4)}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.2g}"

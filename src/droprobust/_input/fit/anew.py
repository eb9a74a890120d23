"""The user's own fit, with the warnings that its results call for."""

from collections.abc import Iterator

from droprobust._input.data import Data
from droprobust._input.design.checks import announce_values, doubt_means
from droprobust._input.fit.arguments import Request
from droprobust._input.fit.run import Tested, prepare, run_test
from droprobust._messages import counted, examples
from droprobust._model.glm.statistics import MIN_ROWS_FOR_SANDWICH


def fit_anew(data: Data, request: Request) -> Tested:
    prepared = prepare(data, request)
    announce_values(prepared.at, set(request.at or ()))
    tested = run_test(prepared)
    prepared.doubts.extend(_doubts(tested))
    return tested


def _doubts(tested: Tested) -> Iterator[str]:
    study, table = tested.prepared.study, tested.table
    if n_failed := (table["status"] == "not_converged").sum():
        yield f"{n_failed:,} genes did not converge and were not tested; see `status` in `dr.get.de_df`."
    if len(held_back := tested.prepared.setup.columns[tested.estimates.held_back]):
        highest = table["mean_count"].iloc[held_back].sort_values(ascending=False)
        yield (
            f"{counted(len(held_back), 'gene')}, such as {examples(highest.index, 3)}, would be significant "
            "but for the prior of the quasi-likelihood dispersion, which at their level of expression is far "
            "above what like genes show. glmGamPoi does the same. Check them with `test='lr'`."
        )
    if study is None:
        return
    yield from filter(None, [doubt_means(table, study.design, tested.prepared.coefficients)])
    smaller = min(study.in_group.sum(), (~study.in_group).sum())
    if study.test == "wald_sandwich" and smaller < MIN_ROWS_FOR_SANDWICH:
        yield (
            f"One group has only {smaller} {'cells' if study.sample_of_cell is None else 'samples'}, too few "
            "for this test's p-values to be trusted. "
            "Use `test='ql_f'` or `test='lr'`, or at least discount the genes marked `se_suspect`."
        )

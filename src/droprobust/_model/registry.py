"""Every test, by the name that users give it."""

from collections.abc import Callable
from typing import NamedTuple

from droprobust._model.fitted import FittedTest
from droprobust._model.glm import fitted as glm
from droprobust._model.setup import Estimates, Saved, Setup
from droprobust._model.values import fitted as values


class Family(NamedTuple):
    """Tests that are fitted and stored alike."""

    estimate: Callable[[Setup], Estimates]
    restore: Callable[[Saved], FittedTest]
    takes_counts: bool  # or else normalised, logged values
    takes_design: bool  # covariates, formulas and pseudobulk


class NamedTest(NamedTuple):
    """One test."""

    family: Family
    description: str  # as a methods paragraph names it


COUNT_MODEL = Family(glm.estimate, glm.restore, takes_counts=True, takes_design=True)
ON_VALUES = Family(values.estimate, values.restore, takes_counts=False, takes_design=False)

TESTS = {
    "wald_sandwich": NamedTest(COUNT_MODEL, "a Wald test with Huber-White standard errors"),
    "wald_fisher": NamedTest(COUNT_MODEL, "a Wald test with the observed information"),
    "wald_expected": NamedTest(COUNT_MODEL, "a Wald test with the expected information"),
    "lr": NamedTest(COUNT_MODEL, "a likelihood-ratio test"),
    "score": NamedTest(COUNT_MODEL, "a score test"),
    "ql_wald": NamedTest(COUNT_MODEL, "a quasi-likelihood Wald test"),
    "ql_f": NamedTest(COUNT_MODEL, "a quasi-likelihood F-test"),
    "wilcoxon": NamedTest(ON_VALUES, "the Wilcoxon rank-sum test"),
    "t-test": NamedTest(ON_VALUES, "Welch's t-test"),
    "t-test_overestim_var": NamedTest(ON_VALUES, "scanpy's t-test with overestimated variance"),
}


def family_of(test: str | None) -> Family:
    """Look a test up. With none named, it is a model of counts, whose default depends on the rows."""
    return COUNT_MODEL if test is None else TESTS[test].family

"""Settings for the tests and the doctests alike."""

import os
import sys
from collections.abc import Iterator

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["TQDM_DISABLE"] = "1"
# Not JAX's context manager, which would not reach the threads that run the kernels.
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"


@pytest.fixture(autouse=True)
def _close_figures() -> Iterator[None]:
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def pytest_itemcollected(item: pytest.Item) -> None:
    """Take an example that searches gene sets for a slow test."""
    if isinstance(item, pytest.DoctestItem) and any(
        "gsea_robustness(" in own.source for own in item.dtest.examples
    ):
        item.add_marker(pytest.mark.slow)

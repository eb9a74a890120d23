"""Progress bars."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_is_covered = ContextVar("is_covered", default=False)


def progress_bar(label: str | None, total: int, unit: str = "gene") -> tqdm:
    """Make a bar that appears once the work has taken two seconds, and never without a label."""
    # Passing disable=False would override the user's TQDM_DISABLE.
    hidden = {} if label and not _is_covered.get() else {"disable": True}
    return tqdm(desc=label, total=total, unit=unit, delay=2, leave=False, **hidden)


@contextmanager
def no_bars() -> Iterator[None]:
    token = _is_covered.set(True)
    try:
        yield
    finally:
        _is_covered.reset(token)


@contextmanager
def only_bar(label: str, total: int, unit: str) -> Iterator[tqdm]:
    """Make a bar that hides those of the steps inside it."""
    with progress_bar(label, total, unit) as bar, no_bars():
        yield bar
